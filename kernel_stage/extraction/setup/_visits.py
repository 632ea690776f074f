"""A star's dithers as one measurement: which stamps belong together, and their weights.

`_places` fits where the star lies in each dither, and `_sampling` derives the weights that then
cancel the aliasing. They apply to visibilities, so no pixel is resampled.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from kernel_stage.base import Array
from kernel_stage.extraction.cleaning import Stamp
from kernel_stage.extraction.setup._passing import without_passing_light
from kernel_stage.extraction.setup._places import fit_places
from kernel_stage.extraction.setup._sampling import MAX_ALIAS, dither_weights, folded_shares
from kernel_stage.optics import Window
from kernel_stage.reading import ONE_VISIT_DAYS, apart_mas

_SAME_ROLL = 1e-3  # radians: 1 mas at the edge of a search
# Each detector states the roll at its own centre, and meridians converge between them.
_SAME_ROLL_ACROSS_DETECTORS = 5e-3
_SAME_STAR_MAS = 1000  # for stars that have no name
_SAME_CENTRE_PX = 2.5  # a stamp has little more margin than this around its window


@dataclass(frozen=True, eq=False)
class Visit:
    """Stamps that see one sky through one wavefront, on a common centre.

    Attributes
    ----------
    stamps : tuple of Stamp
        If there are several, their centres and fluxes are those of `fit_places`.
    weights : (stamps, n) complex array
        On the stamps' visibilities. They add up to 1 on each baseline.
    aliased : (n,) bool array
        The baselines from which the weights cannot keep other frequencies out.
    """

    stamps: tuple[Stamp, ...]
    weights: Array
    aliased: Array

    @property
    def noise(self) -> Array:
        """(n,) each baseline's standard deviation, over that of the stamps' equal-weight mean."""
        return np.sqrt(np.sum(np.abs(self.weights) ** 2, axis=0) * len(self.stamps))

    def keeping(self, keep: Array) -> "Visit":
        """The visit on the baselines of the (n,) mask `keep`."""
        return replace(self, weights=self.weights[:, keep], aliased=self.aliased[keep])


def group_by_visit(stamps: list[Stamp]) -> list[list[Stamp]]:
    """Group the stamps that share a star, a mode, a visit and a roll, on whichever detectors."""
    groups: list[list[Stamp]] = []
    for stamp in stamps:
        group = next((group for group in groups if _is_same_visit(group[0], stamp)), None)
        if group is None:
            groups.append([stamp])
        else:
            group.append(stamp)
    return groups


def combine_dithers(stamps: list[Stamp], baselines_m: Array, window: Window) -> Visit:
    """The `Visit` of one group of stamps, with weights on the (n, 2) `baselines_m`.

    With several stamps, their places are first fitted against each other through `window`, and
    light that only some of them have is left out.
    """
    if len(stamps) > 1:
        starts_px = np.array([_offset_px(stamps[0], stamp) for stamp in stamps])
        stamps = without_passing_light(fit_places(stamps, starts_px, baselines_m, window))
    variances = np.array([(s.visibility_noise(window) / s.fit.flux) ** 2 for s in stamps])
    first = stamps[0]
    sharpest = replace(first.model, diffusion_mas=0)  # the plugin's value may be too large
    steps, shares = folded_shares(sharpest, first.geometry, baselines_m, window)
    phase_factors = np.exp(
        -2j * np.pi * np.array([stamp.fit.centre_px for stamp in stamps]) @ steps.T
    )
    cancel_aliases = not first.exposure.instrument.fully_sampled
    weights, aliased_share = dither_weights(variances, phase_factors, shares, cancel_aliases)
    return Visit(tuple(stamps), weights, aliased_share > MAX_ALIAS)


def _is_same_visit(first: Stamp, other: Stamp) -> bool:
    one, two = first.exposure, other.exposure
    days = 0 if one.mjd is None or two.mjd is None else abs(one.mjd - two.mjd)
    turn = np.abs(first.geometry.sky_to_pupil - other.geometry.sky_to_pupil).max()
    is_across = one.instrument.detector.name != two.instrument.detector.name
    return bool(
        (one.star, one.visit, one.instrument.mode) == (two.star, two.visit, two.instrument.mode)
        and days < ONE_VISIT_DAYS
        and turn < (_SAME_ROLL_ACROSS_DETECTORS if is_across else _SAME_ROLL)
        and (one.star or not apart_mas(first.sky_deg, other.sky_deg) > _SAME_STAR_MAS)
        and np.hypot(*_offset_px(first, other)) < _SAME_CENTRE_PX
    )


def _offset_px(first: Stamp, other: Stamp) -> Array:
    """Roughly, from `other`'s centre to the point on the sky that `first` is centred on.

    It is zero unless each was centred on another star of a pair, or between them.
    """
    shape = (fft.next_fast_len(max(len(first.image), len(other.image))),) * 2
    overlap = fft.irfft2(
        fft.rfft2(other.image, shape) * fft.rfft2(first.image, shape).conj(), shape
    )
    lag = np.array(np.unravel_index(overlap.argmax(), shape))[::-1]
    offset_px = (lag + shape[0] // 2) % shape[0] - shape[0] // 2
    offset_px = offset_px + first.fit.centre_px - other.fit.centre_px
    return offset_px if np.abs(offset_px).max() > 0.8 else np.zeros(2)  # beyond the lag's rounding
