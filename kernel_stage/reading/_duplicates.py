"""Knowing an exposure under its several products and names, so that it is counted once.

Headers alone cannot tell, since simulators copy them, and nor can equal pixels, since cal, calints
and crf differ slightly. But no two exposures share their noise.
"""

import base64
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from kernel_stage.base import Array, Notice
from kernel_stage.instruments import Exposure, Provenance
from kernel_stage.reading._pixel_noise import MEDIAN_CHI2, block_around, mean_frame, sky_variances

_SIDE_PX = 48  # measures a variance to 5%; a survey keeps this many pixels of every file
_SKY_SIDE_PX, _DARKEST = 96, 0.1  # far enough from a bright star that its wings do not look noisy
_BRIGHTEST = 40  # pixels that must agree on their own: two stars may be simulated on one sky
# The variance of the difference, over what independent noise gives. Different exposures give 1 or
# more, less what their errors are overstated. The lower bound serves where the headers are silent.
_SHARED_NOISE, _COPIED_HEADER = 0.2, 0.7
_NOISY = 0.2  # of the stated variance: an image that shows less was made without noise
_NEAREST = 8  # how many of the most alike are compared in full, so that the cost stays linear


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """What is compared: the header's word, and a square of the mean frame with its variance."""

    name: str
    mode: str
    star: str
    provenance: Provenance
    frames: int
    averaged: int
    noise_shown: float  # the sky's variance over the stated one; NaN if there is no telling
    planes: Array  # (2, side, side), NaN where unknown

    @classmethod
    def of(cls, exposure: Exposure, centre_px: Array | None = None) -> Self:
        """About a (column, row), by default the frame's centre."""
        pixels, provenance = exposure.pixels, exposure.provenance
        wide = block_around(pixels, _SKY_SIDE_PX, centre_px)
        image, variance = mean_frame(pixels, *wide)
        seen, stated = sky_variances(image, variance, _DARKEST)
        rows, columns = (
            slice(inner.start - outer.start, inner.stop - outer.start)
            for inner, outer in zip(block_around(pixels, _SIDE_PX, centre_px), wide, strict=True)
        )
        square = np.array([image[rows, columns], variance[rows, columns]])
        planes = np.full((2, _SIDE_PX, _SIDE_PX), np.nan, np.float32)
        planes[:, : square.shape[1], : square.shape[2]] = square
        facts = exposure.name, exposure.instrument.mode, exposure.star, provenance
        shown = 0.0 if provenance.noise_free else seen / stated
        return cls(*facts, pixels.shape[0], exposure.averaged, shown, planes)

    def to_json(self) -> dict[str, Any]:
        """For a survey's journal."""
        return asdict(self) | {"planes": base64.b64encode(self.planes.astype("<f4").data).decode()}

    @classmethod
    def from_json(cls, tree: Mapping[str, Any]) -> Self:
        """The inverse of `to_json`."""
        planes = np.frombuffer(base64.b64decode(tree["planes"]), "<f4").reshape(2, _SIDE_PX, -1)
        return cls(**{**tree, "planes": planes, "provenance": Provenance(**tree["provenance"])})

    @property
    def span(self) -> range:
        """Which of the exposure's integrations it holds."""
        first = self.provenance.first_integration
        return range(first, first + self.frames * self.averaged)


def duplicates(prints: Sequence[Fingerprint], settled: int = 0) -> dict[int, int]:
    """The index of each product to leave out, with that of the one that stands for it.

    The first `settled` are preferred to the rest, as a target is to its calibrators.
    """
    order = sorted(range(len(prints)), key=lambda i: (i >= settled, *_rank(prints[i])))
    slopes = np.array([np.packbits(np.diff(one.planes[0]) > 0) for one in prints])
    kept: list[int] = []
    by_identity: dict[str, list[int]] = defaultdict(list)
    left_out = {}
    for index in order:
        one = prints[index]
        unlike = np.bitwise_count(slopes[kept] ^ slopes[index]).sum(axis=1)
        nearest = [kept[i] for i in np.argsort(unlike, kind="stable")[:_NEAREST]]
        named_alike = by_identity[one.provenance.identity] if one.provenance.identity else []
        twin = next((i for i in nearest + named_alike if same_exposure(prints[i], one)), None)
        if twin is None:
            kept.append(index)
            named_alike.append(index)
        else:
            left_out[index] = twin
    return left_out


def duplicate_notice(left_out: object, kept: object) -> Notice:
    """The warning for one such pair."""
    message = f"{left_out}: is the same exposure as {kept}, which is used in its place."
    return Notice("duplicate-exposure", message)


def _rank(one: Fingerprint) -> tuple[int, int, bool, str]:
    """The most integrations; then each on its own; then before outlier detection cut the core."""
    return -len(one.span), -one.frames, one.provenance.outliers_flagged, one.name


def same_exposure(one: Fingerprint, other: Fingerprint) -> bool:
    """Whether the two hold the same photons, or some of them."""
    if one.mode != other.mode:
        return False
    shared = max(one.span.start, other.span.start) < min(one.span.stop, other.span.stop)
    named_alike = shared and one.provenance.identity == other.provenance.identity != ""
    if named_alike and _kind(one) != _kind(other):
        return True
    good = np.isfinite(one.planes[0] + other.planes[0])
    first, second = one.planes[:, good].astype(float), other.planes[:, good].astype(float)
    if good.sum() < _BRIGHTEST or np.ptp(first[0]) == 0:
        return named_alike
    # The name counts, because noise-free images of different stars are equal by design.
    if one.star == other.star and np.allclose(first[0], second[0], rtol=1e-6, atol=0):
        return True
    overall, brightest = _disagreement(first, second)
    if named_alike:
        return overall < _COPIED_HEADER
    if not max(overall, brightest) < _SHARED_NOISE:
        return False
    shown = np.minimum(one.noise_shown, other.noise_shown)
    return bool(shown > _NOISY and overall < _SHARED_NOISE * shown)


def _kind(one: Fingerprint) -> tuple[range, int, bool]:
    return one.span, one.frames, one.provenance.outliers_flagged


def _disagreement(first: Array, second: Array) -> tuple[float, float]:
    """The difference's variance over that of independent noise, in all pixels and the brightest.

    Scale and offset are free, since products differ in their units and their background.
    """
    known = np.isfinite(first[1] + second[1])
    (a, a_variance), (b, b_variance) = first[:, known], second[:, known]
    if len(a) < _BRIGHTEST:
        return np.inf, np.inf
    a, b = a - np.median(a), b - np.median(b)
    top = np.argsort(a)[-_BRIGHTEST:]
    scale = np.median(b[top] / np.where(a[top] > 0, a[top], np.inf))
    difference = b - scale * a
    chi2 = (difference - np.median(difference)) ** 2 / (scale**2 * a_variance + b_variance)
    return float(np.median(chi2)) / MEDIAN_CHI2, float(np.median(chi2[top])) / MEDIAN_CHI2
