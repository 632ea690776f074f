"""Latent images: a star leaves a faint copy of itself on the pixels that it has just lit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kernel_stage.base import Array
from kernel_stage.extraction import Stamp
from kernel_stage.noise._errors import Change
from kernel_stage.noise._term import Term
from kernel_stage.noise.reference._dataset import Dataset
from kernel_stage.noise.reference._stack import Stack

MOST_LATENT = (
    0.02  # of the earlier star: flight latents start near 0.1%, and after saturation at 1%
)
_LINGERS_DAYS = 0.25
_OWN_CORE_PX = 1.0  # a latent this close is part of the star


def latent_offsets_px(stamp: Stamp, others: Sequence[Stamp]) -> list[tuple[Stamp, Array]]:
    """Where, from this star, the others lay before. Of equal times, either may be the earlier."""
    found = []
    for other in others:
        one, two = stamp.exposure, other.exposure
        days = 0.0 if one.mjd is None or two.mjd is None else one.mjd - two.mjd
        offset_px = other.detector_px - stamp.detector_px
        is_near = _OWN_CORE_PX < np.hypot(*offset_px) < len(stamp.image) / 2
        if (
            is_near
            and not (one.provenance.psf_library or two.provenance.psf_library)
            and 0 <= days < _LINGERS_DAYS
            and one.instrument.detector.name == two.instrument.detector.name
        ):
            found.append((other, offset_px))
    return found


def with_latents(datasets: list[Dataset], stamps: Sequence[Stamp]) -> list[Dataset]:
    """With a latent of unknown strength wherever one of these stamps may have left one."""
    calibrations = {
        c: replace(c, mean=c.mean and _with_latents(c.mean, stamps))
        for c in {dataset.calibration for dataset in datasets}
    }
    return [
        Dataset(_with_latents(d.science, stamps), calibrations[d.calibration]) for d in datasets
    ]


def _with_latents(stack: Stack, stamps: Sequence[Stamp]) -> Stack:
    errors = []
    for member, weight in zip(stack.members, stack.weights, strict=True):
        if found := latent_offsets_px(member.stamp, stamps):
            view = member.seen.view
            copies = view.model_visibilities(np.array([offset_px for _, offset_px in found]))
            fluxes = np.array(
                [max(other.fit.flux / member.stamp.fit.flux, 1) for other, _ in found]
            )
            factor = (copies / view.unaliased * member.seen.ratio).T * (MOST_LATENT * fluxes)
            errors.append(Change(factor, term=Term("persistence"), weight=weight))
    return replace(stack, budget=[*stack.budget, *errors])
