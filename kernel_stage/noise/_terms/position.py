"""Where the star falls: within a pixel, within the window, and in the field."""

import numpy as np

from kernel_stage.extraction import Stamp, folded_shares
from kernel_stage.noise._budget import Budget, Change, Speckle
from kernel_stage.noise._context import Context, Mode

_ALIAS_ERROR = 0.2  # of the model star's aliased part, which extraction subtracts
_OTHER_DETECTOR_ARCMIN = 2.0
_FIELD_CELL_PX = 200  # stars this close share the optics of their place in the field
_STRETCH_PER_ARCMIN = 1e-3  # what the distortion model leaves of the pupil's turn and scale
_MASK_SHIFT_M_PER_ARCMIN = 0.01  # a stop is not exactly in the pupil, so it shears with field


def position(context: Context) -> Budget:
    """Within its pixel and its window."""
    return [_centring(context), *_aliasing(context)]


def field_distance_arcmin(one: Stamp, other: Stamp) -> float:
    """How far apart two stars fall in the instrument's field."""
    if one.exposure.instrument.detector.name != other.exposure.instrument.detector.name:
        return _OTHER_DETECTOR_ARCMIN
    return float(one.geometry.distance_mas(*(one.detector_px - other.detector_px))) / 6e4


def _centring(context: Context) -> Change:
    """A shift of the star is free, but not a shift of the window on it."""
    view, step_px = context.view, 0.1
    windows = np.array([view.weights(step_px, 0), view.weights(0, step_px)]) - view.weights()
    change = context.of_visibilities(view.transform().rough(windows * context.stamp.image))
    return Change(change, weight=context.settings.centring_error_px / step_px)


def _aliasing(context: Context) -> list[Speckle]:
    """Each baseline's folded light is unknown, but turns with the star's place in its pixel."""
    view, setup = context.view, context.view.setup
    steps, shares = folded_shares(
        context.stamp.model, view.geometry, setup.baselines_m, setup.window
    )
    return [
        Speckle(
            weight=_ALIAS_ERROR * share * np.exp(-2j * np.pi * step @ view.centre_px),
            shared_by=("aliasing", setup.instrument.mode, *step),
        )
        for step, share in zip(steps, shares.T, strict=True)
    ]


def in_field(stamp: Stamp, mode: Mode) -> Change:
    """The pupil's image changes over the field. So does the wavefront, but that counts as drift."""
    star = mode.setup.star
    changes = [_STRETCH_PER_ARCMIN * star.stretches, _MASK_SHIFT_M_PER_ARCMIN * star.mask_shifts]
    cell = tuple(int(value) for value in stamp.detector_px // _FIELD_CELL_PX)
    key = ("field", stamp.exposure.instrument.mode, stamp.exposure.instrument.detector.name, cell)
    distance_arcmin = field_distance_arcmin(stamp, mode.science)
    return Change(
        np.hstack(changes), term="position", weight=distance_arcmin, relative=True, shared_by=key
    )
