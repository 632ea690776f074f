"""Which stars a file holds, and the facts by which they are matched with calibrators."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kernel_stage.analysis import cleaned
from kernel_stage.base import Array, KernelPhaseError, Memo, Settings
from kernel_stage.detection import OUTER
from kernel_stage.extraction import (
    Stamp,
    choose_setup,
    find_stars,
    target_pixel,
    widest_window_mas,
    without_neighbours,
)
from kernel_stage.instruments import ArrayPixels, Exposure
from kernel_stage.reading import file_checksum, read_exposure
from kernel_stage.surveys._journal import Record
from kernel_stage.surveys._positions import Position

_CROWDING_SHARE = 0.1  # of a star's flux: a fainter neighbour is subtracted well enough
_PEAKS_PER_STAR = 4  # rings and spikes make peaks too
_STRENGTHS = ("signal_to_noise", "window_mas", "baseline_share", "neighbours")
_HEADER_BYTES = 300_000  # with a WCS
_KEPT_BYTES = 400_000_000

# What this process has made of the files. A calibrator serves many stars, in several passes.
KEPT = Memo(_KEPT_BYTES)


@dataclass(frozen=True)
class Source:
    """One star in one file. Without a pixel it is the file's target.

    In an undersampled mode it holds the star's other `dithers`, and is never used without them.
    """

    path: Path
    sha256: str
    pixel: tuple[float, float] | None = None
    label: str = ""
    dithers: tuple["Source", ...] = ()

    @property
    def frames(self) -> tuple["Source", ...]:
        """Itself and its other dithers."""
        return self, *self.dithers

    def exposure(self, plugin: str | None, star: str = "") -> Exposure:
        """Of the very bytes that the survey began with. A field's star may be given a name."""
        if file_checksum(self.path) != self.sha256:
            raise KernelPhaseError(f"{self.path}: changed during the survey. Run it again.")
        key = self.path, self.sha256, plugin
        # Its many stars need not each load its WCS, or unzip it.
        frame = KEPT.get(key, lambda: read_exposure(self.path, plugin=plugin), self._frame_bytes)
        if self.pixel is None:
            return frame
        named = replace(frame, position_px=self.pixel, star=star or self.label or place(self.pixel))
        return KEPT.get((frame, named.position_px, named.star), lambda: named, lambda _: 10_000)

    def _frame_bytes(self, exposure: Exposure) -> int:
        """Pixels stay on disk, unless a plugin's reader holds them or they had to be unzipped."""
        is_held = self.path.suffix != ".fits" or isinstance(exposure.pixels, ArrayPixels)
        return min(
            _HEADER_BYTES + is_held * 20 * math.prod(exposure.pixels.shape), _KEPT_BYTES // 4
        )


def exposures_of(star: Sequence[Source], plugin: str | None) -> list[Exposure]:
    """Every frame. A field's star gets one name, by which its dithers are known to go together."""
    name = star[0].exposure(plugin).star
    return [frame.exposure(plugin, name) for source in star for frame in source.frames]


def place(pixel: tuple[float, float]) -> str:
    """A name for a star that has none."""
    return f"x{pixel[0]:04.0f}_y{pixel[1]:04.0f}"


@dataclass(frozen=True)
class Isolated:
    """Which of a frame's stars to take."""

    most: int
    radius_mas: float | None


@dataclass(frozen=True)
class Listing:
    """The task of finding a frame's stars. `status` is there so that a change has it redone."""

    path: Path
    status: tuple[int, ...]
    plugin: str | None
    positions: tuple[Position, ...] = ()
    isolated: Isolated | None = None

    def run(self) -> Record:
        """Its checksum, each position's pixel (None if off the frame) and the isolated stars."""
        exposure = read_exposure(self.path, plugin=self.plugin)
        found, capped = _isolated(exposure, self.isolated) if self.isolated else ([], False)
        return {
            "sha256": file_checksum(self.path),
            "has_wcs": exposure.to_sky is not None,
            "pixels": [p.pixel or _pixel_of(exposure, p.sky_deg) for p in self.positions],
            "found": found,
            "capped": capped,
        }


def _pixel_of(exposure: Exposure, sky_deg: tuple[float, float] | None) -> list[float] | None:
    pixel = target_pixel(replace(exposure, target_deg=sky_deg))
    size = np.array(exposure.pixels.shape[:0:-1])
    if pixel is None or not np.all((pixel >= -0.5) & (pixel < size - 0.5)):
        return None
    # The opposite point of the sky has the same tangent-plane offsets.
    if direction(sky_deg) @ direction(_sky_deg(exposure, pixel)) < 0:
        return None
    return [round(float(value), 2) for value in pixel]


def _isolated(exposure: Exposure, rule: Isolated) -> tuple[list[list[float]], bool]:
    """A fainter star inside the search is a companion, so it does not count as crowding."""
    stars = list(
        islice(find_stars(exposure, most=_PEAKS_PER_STAR * rule.most + 100), 2 * rule.most)
    )
    instrument = exposure.instrument
    radius_mas = widest_window_mas(exposure) if rule.radius_mas is None else rule.radius_mas
    pixels = np.array([[star.x_px, star.y_px] for star in stars], float)
    fluxes = np.array([star.flux for star in stars])
    kept = []
    for pixel, flux in zip(pixels, fluxes, strict=True):
        apart_mas = np.hypot(*(pixels - pixel).T) * instrument.detector.pixel_mas[0]
        searched = apart_mas <= OUTER * instrument.resolution_mas
        crowds = fluxes > np.where(searched, flux, _CROWDING_SHARE * flux)
        if not np.any(crowds & (apart_mas < radius_mas)):
            kept.append(pixel.tolist())
    return kept[: rule.most], len(kept) > rule.most or len(stars) == 2 * rule.most


@dataclass(frozen=True)
class Facts:
    """What one look at a star shows. Numbers that the file does not give are NaN."""

    pixels_digest: str
    star: str
    mode: str
    detector: str
    mjd: float
    x_px: float
    y_px: float
    detector_px: tuple[float, float]
    sky_deg: tuple[float, float]
    signal_to_noise: float
    peak_electrons: float
    window_mas: float  # the widest that it can bear
    baseline_share: float  # that it can bear in that window
    neighbours: int
    instrument: str = ""
    undersampled: bool = False


@dataclass(frozen=True)
class Inspection:
    """The task of cleaning one star's stamps, which shows whether it can be used at all.

    Until its dithers are `joined`, a frame of an undersampled mode is only located.
    """

    source: Source
    settings: Settings
    joined: bool = False

    def run(self) -> Record:
        """The fields of `Facts`."""
        stamps = [cleaned(e, KEPT) for e in exposures_of([self.source], self.settings.plugin)]
        stamp, exposure = stamps[0], stamps[0].exposure
        facts: dict[str, Any] = {
            "pixels_digest": hashlib.sha256(stamp.image.tobytes()).hexdigest(),
            "star": exposure.star,
            "mode": exposure.instrument.mode,
            "instrument": exposure.instrument.name,
            "undersampled": not exposure.instrument.fully_sampled,
            "detector": exposure.instrument.detector.name,
            "mjd": math.nan if exposure.mjd is None else exposure.mjd,
            "x_px": stamp.position_px[0],
            "y_px": stamp.position_px[1],
            "detector_px": stamp.detector_px.tolist(),
            "sky_deg": _sky_deg(exposure, stamp.position_px),
            "peak_electrons": max(each.peak_electrons for each in stamps),
        }
        if facts["undersampled"] and not self.joined:
            return facts | dict.fromkeys(_STRENGTHS, math.nan)
        return facts | dict(zip(_STRENGTHS, _strengths(stamps, self.settings), strict=True))


def _strengths(stamps: list[Stamp], settings: Settings) -> tuple[float, ...]:
    setup = choose_setup(stamps, [], settings)
    window = setup.window
    others = without_neighbours(stamps[0], OUTER * setup.instrument.resolution_mas).neighbours
    return (
        math.hypot(*(stamp.fit.flux / stamp.visibility_noise(window) for stamp in stamps)),
        window.radius_mas,
        setup.in_kernel.sum() / len(setup.in_use),
        sum(mas < window.radius_mas for mas, _ in others),
    )


def _sky_deg(exposure: Exposure, pixel: Array) -> tuple[float, float]:
    if exposure.to_sky is None:
        pointed = exposure.position_px is None and exposure.target_deg
        return pointed or (math.nan, math.nan)
    ra, dec = exposure.to_sky(pixel[:1], pixel[1:])
    return float(ra[0]), float(dec[0])


def direction(sky_deg: ArrayLike | None) -> Array:
    """Unit vectors of (..., 2) right ascensions and declinations."""
    ra, dec = np.radians(np.moveaxis(np.asarray(sky_deg, float), -1, 0))
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)
