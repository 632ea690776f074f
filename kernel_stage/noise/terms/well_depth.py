"""Charge that leaves full pixels (brighter-fatter), and what is left of the non-linearity."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from kernel_stage.base import Array
from kernel_stage.extraction import Stamp
from kernel_stage.noise._errors import ALL, KERNEL_PHASES, Budget, Change, of_form, weighted
from kernel_stage.noise._term import Term, at_least_stated
from kernel_stage.noise.terms._context import Context, Mode

WELL_DEPTH = Term("well_depth", at_least_stated(), is_nuisance=True)
_RESCALED = Term("well_depth", part="rescaled", is_nuisance=True)
_SAME_DEPTH = 0.03  # a smaller difference leaks nothing that matters
_UNEVEN = 0.3  # how much the flow along rows may differ from that along columns


def well_depth(context: Context) -> Budget:
    """Each pattern has one unknown strength for the whole detector.

    The patterns are not band-limited, so they turn with the star's place in its pixel. They cancel
    between stars of equal depth at the same place, and only there.

    Amplitudes measure the strengths, so with them the patterns are those of the real image. Kernel
    phases cannot: theirs would be little but its companion, so they take the model star's.
    """
    view, stamp = context.view, context.stamp
    instrument, loss = stamp.exposure.instrument, context.settings.charge_migration
    loss = instrument.detector.charge_migration if loss is None else loss
    key = ("well_depth", instrument.mode, instrument.detector.name)
    perfect, real = (
        context.of_visibilities(view.roughly(_patterns(image)))
        for image in (stamp.fit.star, stamp.image)
    )
    return [
        Change(
            perfect, term=WELL_DEPTH, weight=loss, relative=True, only=KERNEL_PHASES, shared_by=key
        ),
        Change(real, term=WELL_DEPTH, weight=loss, only=ALL, shared_by=key),
    ]


def at_depth(errors: Budget, stamp: Stamp, mode: Mode) -> Budget:
    """Those errors, which are for a depth of 1, as this star has them beside the others."""
    depth, (perfect, _) = mode.depth(stamp), of_form(errors, Change)
    scaled = weighted(errors, depth)
    if abs(excess := depth - mode.depth(mode.science)) <= _SAME_DEPTH or not perfect.weight:
        return scaled
    # Charge that spreads also rescales the static wavefront's phases, which then leak.
    rescaling = perfect.factor[:, 2].real * 1.5 / 4 * perfect.weight * excess
    static = replace(
        perfect,
        term=_RESCALED,
        factor=mode.setup.drift.phases,
        weight=1j * mode.setup.instrument.wavefront_nm * rescaling,
        shared_by=(perfect.shared_by, "static"),
    )
    return [*scaled, static]


def _patterns(image: Array) -> Array:
    """Two non-linearities; a mild and a steep flow to the neighbours; a pull from further off."""
    level = image.clip(0) / image.max()
    patterns = [-(level**2), -(level**3)]
    for power in (2, 4):
        along_y, along_x = (ndimage.correlate1d(level**power, [1, -2, 1], axis) for axis in (0, 1))
        patterns += [(along_x + along_y) / 1.5, _UNEVEN * (along_x - along_y)]
    for reach_px in (0.7, 1.5):
        pushes = np.gradient(ndimage.gaussian_filter(level, reach_px))
        flow = sum(np.gradient(level * push, axis=axis) for axis, push in enumerate(pushes))
        patterns.append(flow / np.abs(flow).max())
    return image.max() * np.array(patterns)
