"""Charge that leaves full pixels (brighter-fatter), and what is left of the non-linearity."""

import numpy as np
from scipy import ndimage

from kernel_stage.base import Array
from kernel_stage.noise._budget import ALL, KERNEL_PHASES, Budget, Change
from kernel_stage.noise._context import Context

_SAME_DEPTH = 0.03  # a smaller difference leaks nothing that matters
_UNEVEN = 0.3  # how much the flow along rows may differ from that along columns


def well_depth(context: Context) -> Budget:
    """Each pattern has one unknown strength for the whole detector.

    The patterns are not band-limited, so they turn with the star's place in its pixel. They cancel
    between stars of equal depth at the same place, and only there.

    Amplitudes measure the strengths, so with them the patterns are those of the real image. Kernel
    phases cannot: theirs would be little but its companion, so they take the model star's.
    """
    view, stamp, mode = context.view, context.stamp, context.mode
    instrument, loss = stamp.exposure.instrument, context.settings.charge_migration
    loss = instrument.detector.charge_migration if loss is None else loss
    key, depth = ("well_depth", instrument.mode, instrument.detector.name), mode.depth(stamp)
    perfect = context.of_visibilities(view.measured(_patterns(stamp.fit.star)))
    errors: Budget = [
        Change(perfect, weight=loss * depth, relative=True, only=KERNEL_PHASES, shared_by=key),
        Change(
            context.of_visibilities(view.measured(_patterns(stamp.image))),
            gauge=True,
            weight=loss * depth,
            only=ALL,
            shared_by=key,
        ),
    ]
    # Charge that spreads also rescales the static wavefront's phases, which then leak.
    if abs(excess := depth - mode.depth(mode.science)) > _SAME_DEPTH and loss > 0:
        statics = view.setup.drift.phases
        rescaled = (perfect[:, 2:3].real * 1.5 / 4).astype(np.float32) * statics
        weight = 1j * instrument.wavefront_nm * loss * excess
        static = (*key, "static")
        errors.append(
            Change(rescaled, weight=weight, relative=True, only=KERNEL_PHASES, shared_by=static)
        )
    return errors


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
