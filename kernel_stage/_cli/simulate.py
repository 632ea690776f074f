"""`kernel-stage simulate`."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits

from kernel_stage._cli._options import add_mode, chosen_mode, flags
from kernel_stage.base import Array, KernelPhaseError
from kernel_stage.reading import FitsFile
from kernel_stage.simulation import Companion, Scene, simulate

# Scene attribute: (type, number of values, help)
_SCENE_OPTIONS: dict[str, tuple[type, int | str | None, str]] = {
    "photons": (float, None, "detected from the primary in all"),
    "roll_deg": (float, None, "position angle of the telescope's V3 axis"),
    "shape": (int, 2, "rows and columns of the frame"),
    "offset_px": (float, 2, "x and y of the star from the middle pixel"),
    "seconds": (float, None, "total integration time"),
    "integrations": (int, None, "each has its own read noise"),
    "cube": (bool, None, "write calints, with every integration"),
    "calibrators": (int, None, "how many calibrator stars"),
    "calibrator_photons": (float, None, "by default the target's"),
    "calibrator_offset_px": (float, 2, "x and y of the calibrators from the target"),
    "calibrator_distance_arcmin": (float, None, "of the calibrators from the target, in the field"),
    "calibrator_mask_shift_m": (float, 2, "x and y by which CLEARP moved for the calibrators"),
    "calibrator_redder_nm": (float, None, "shift of the calibrators' mean wavelength"),
    "target_redder_nm": (float, None, "shift of the target's mean wavelength"),
    "companion_redder_nm": (float, "+", "that of each companion; by default the target's"),
    "dithers": (int, None, "well-spread sub-pixel places, which share the photons and the time"),
    "dither_offsets_px": (float, "+", "in place of --dithers: x y x y ... along the detector"),
    "dither_offsets_mas": (float, "+", "the same in mas"),
    "pointing_error_mas": (float, None, "rms per axis, unknown to the headers"),
    "broad_band": (bool, None, "integrate over the filter"),
    "wavefront_nm": (float, None, "rms of the random static wavefront; by default the plugin's"),
    "wavefront_slope": (float, None, "of its power spectrum"),
    "drift_nm": (float, None, "rms change of wavefront from target to calibrator"),
    "drift_slope": (float, None, "of its power spectrum"),
    "jitter_mas": (float, None, "rms per axis"),
    "mask_offset_m": (float, 2, "x and y of a mask such as CLEARP"),
    "pupil_rotation_deg": (float, None, "of the pupil from where the header puts it"),
    "diffusion_mas": (float, None, "rms per axis of the spread of charge; by default the plugin's"),
    "cross_share": (float, None, "light scattered along rows and columns; by default the plugin's"),
    "read_noise_e": (float, None, "per integration"),
    "fixed_pattern_e": (float, None, "rms of what each pixel adds to every integration"),
    "dark_e_per_s": (float, None, "dark current"),
    "sky_e_per_s": (float, None, "background per pixel"),
    "flat_error": (float, None, "relative, rms"),
    "bad_pixels": (int, None, "how many are flagged"),
    "hot_pixels": (int, None, "how many are bright and not flagged"),
    "noise": (bool, None, "draw the noise"),
    "seed": (int, None, "of everything random"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Its options."""
    add_mode(parser)
    parser.add_argument(
        "--output", type=Path, default=Path("simulated"), help="a folder [simulated]"
    )
    parser.add_argument("--prefix", default="", help="put before each file's name")
    parser.add_argument(
        "--companion",
        type=float,
        nargs=3,
        action="append",
        default=[],
        metavar=("MAS", "DEG", "CONTRAST"),
        help="separation, angle east of north and contrast; may be repeated",
    )
    parser.add_argument(
        "--opd", type=Path, help="a FITS map of the static wavefront across the pupil, with BUNIT"
    )
    add_scene(parser, _SCENE_OPTIONS)


def add_scene(parser: argparse.ArgumentParser, names: Iterable[str]) -> None:
    """An option for each of these attributes of a `Scene`."""
    group = parser.add_argument_group("the observation")
    for name in names:
        kind, count, about = _SCENE_OPTIONS[name]
        how: dict[str, Any] = {"type": kind, "nargs": count, "metavar": "N"}
        if kind is bool:
            how = {"action": argparse.BooleanOptionalAction}
        default = getattr(Scene, name)
        about += "" if default in (None, ()) else f" [{default}]"
        group.add_argument(*flags(name), dest=name, help=about, **how)


def chosen_scene(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those that were given."""
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    for name in given.keys() & {"dither_offsets_px", "dither_offsets_mas"}:
        given[name] = [tuple(given[name][i : i + 2]) for i in range(0, len(given[name]), 2)]
    return {name: tuple(v) if isinstance(v, list) else v for name, v in given.items()}


def run(arguments: argparse.Namespace) -> None:
    """Prints the path of each file."""
    scene = Scene(
        companions=tuple(Companion(*values) for values in arguments.companion),
        opd_nm=_read_opd_nm(arguments.opd) if arguments.opd else None,
        **chosen_scene(arguments, _SCENE_OPTIONS),
    )
    for path in simulate(chosen_mode(arguments), scene).write(arguments.output, arguments.prefix):
        print(path)


def _read_opd_nm(path: Path) -> Array:
    """The file's first image, or the first plane of its first cube."""
    file = FitsFile(path)
    name = next((name for name in file.headers if len(file.plane_shape(name)) in (2, 3)), None)
    if name is None or len(set(file.plane_shape(name)[-2:])) > 1:
        raise KernelPhaseError(f"{path}: holds no square image. Give a map that spans the pupil.")
    unit = str(file.headers[name].get("BUNIT", "")).strip().lower()
    try:
        to_nm = units.Unit(unit.removesuffix("s").replace("metre", "meter")).to("nm")
    except ValueError:
        raise KernelPhaseError(
            f"{path}: BUNIT={unit!r} is no length. Set it to m, um or nm."
        ) from None
    opd = np.asarray(fits.getdata(path, name), float)
    return to_nm * opd.reshape(-1, *opd.shape[-2:])[0]
