"""A product's calibrated kernel phases as KPFITS (Kammerer et al. 2023)."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from scipy.spatial import KDTree

from kernel_stage.base import RAD_PER_MAS, Array, KernelPhaseError, atomic_path
from kernel_stage.optics import pupil_to_sky


def write_kpfits(product: Mapping[str, Any], path: str | os.PathLike[str]) -> list[Path]:
    """Write a product's calibrated kernel phases as KPFITS (Kammerer et al. 2023).

    Parameters
    ----------
    product : Product
        From the step, `analyse` or `open_product`.
    path : path-like
        The FITS file. With several science exposures, `_1`, `_2` and so on join its stem.

    Returns
    -------
    list of pathlib.Path
        One file for each science exposure.

    Raises
    ------
    KernelPhaseError
        If the product itself came from KPFITS.

    Examples
    --------
    >>> from kernel_stage.io import write_kpfits
    >>> from kernel_stage import open_product
    >>> product = open_product("target_kerphase.asdf")
    >>> [path.name for path in write_kpfits(product, "star_kpfits.fits")]
    ['star_kpfits.fits']
    """
    path, datasets = Path(path), product["datasets"]
    if any("stamp" not in dataset for dataset in datasets):
        raise KernelPhaseError(f"{product['meta']['filename']}: came from KPFITS. Use that file.")
    numbered = [path.with_stem(f"{path.stem}_{n}") for n in range(1, len(datasets) + 1)]
    paths = [path] if len(datasets) == 1 else numbered
    for dataset, target in zip(datasets, paths, strict=True):
        with atomic_path(target) as scratch:
            _hdus(product, dataset).writeto(scratch)
    return paths


def _hdus(product: Mapping[str, Any], dataset: Mapping[str, Any]) -> fits.HDUList:
    model, roll_deg = dataset["pupil_model"], dataset["y_position_angle_deg"]
    # The format's detector is free of distortion, so the true frequencies on the sky are turned
    # to its axes, and the cells follow by the same linear map.
    baselines_m = dataset["sky_frequencies_per_mas"] @ pupil_to_sky(roll_deg)
    baselines_m *= dataset["wavelength_m"] / RAD_PER_MAS
    cells_m = model["cells_m"] @ np.linalg.lstsq(dataset["baselines_m"], baselines_m, rcond=None)[0]
    scale = product["detection"]["noise_scale"]
    covariance, visibilities = scale**2 * dataset["covariance"], dataset["visibilities"]
    primary = fits.PrimaryHDU()
    primary.header.update(
        {
            "INSTRUME": _plain(dataset["instrument"]),
            "FILTER": _plain(dataset["filter"]),
            "PUPIL": _plain(dataset["pupil"]),
            "TARGPROP": _plain(dataset["star"]),
            "PROCSOFT": f"kernel-stage {product['meta']['software']['kernel-stage']}",
            "CONTENT": "KPFITS1",
            "CALFLAG": (bool(dataset["calibrators"]), "a calibrator's phases are subtracted"),
            "DIAM": (model["diameter_m"], "[m]"),
            "PSCALE": (np.sqrt(abs(np.linalg.det(dataset["pixel_to_sky_mas"]))), "[mas]"),
            "WRAD_MAS": (dataset["window"]["radius_mas"], "[mas] where the window ends"),
            "WSHAPE": (dataset["window"]["shape"], "of the window"),
            "NSCALE": (scale, "noise scale, already in KP-SIGM and KP-COV"),
        }
    )
    images = {
        "KER-MAT": dataset["kernel"],
        "BLM-MAT": _baseline_map(model["cells_m"], dataset["baselines_m"]),
        "KP-DATA": dataset["kernel_phases"][None, None],
        "KP-SIGM": np.sqrt(np.diag(covariance))[None, None],
        "KP-COV": covariance[None, None],
        "DETPA": np.array([roll_deg]),
        "CVIS-DATA": np.array([visibilities.real, visibilities.imag])[:, None, None],
    }
    return fits.HDUList(
        [
            primary,
            _table("APERTURE", XXC=cells_m[:, 0], YYC=cells_m[:, 1], TRM=model["transmission"]),
            _table(
                "UV-PLANE", UUC=baselines_m[:, 0], VVC=baselines_m[:, 1], RED=model["redundancy"]
            ),
            _table("CWAVEL", CWAVEL=[dataset["wavelength_m"]], BWIDTH=[dataset["bandwidth_m"]]),
            *(fits.ImageHDU(np.array(data, float), name=name) for name, data in images.items()),
        ]
    )


def _baseline_map(cells_m: Array, baselines_m: Array) -> Array:
    """+1 for the cell at the head of a baseline, and -1 for that at its tail."""
    tails = np.broadcast_to(cells_m, (len(baselines_m), *cells_m.shape))
    tree = KDTree(cells_m)
    is_tail, is_head = (tree.query(tails + s * baselines_m[:, None])[0] < 1e-6 for s in (1, -1))
    return is_head.astype(float) - is_tail


def _table(name: str, **columns: Array | list[float]) -> fits.BinTableHDU:
    made = [fits.Column(key, "D", array=np.array(values)) for key, values in columns.items()]
    return fits.BinTableHDU.from_columns(made, name=name)


def _plain(text: str) -> str:
    """FITS headers hold printable ASCII only."""
    return "".join(c if " " <= c <= "~" else "?" for c in text)
