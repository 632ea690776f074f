"""Where the star falls: within a pixel, within the window, and in the field."""

import numpy as np

from kernel_stage.extraction import Stamp, leaked
from kernel_stage.instruments import Effect
from kernel_stage.noise._context import Context

_ALIAS_ERROR = 0.3  # of the model star's aliased part, which extraction subtracts
_OTHER_DETECTOR_ARCMIN = 2.0
_FIELD_CELL_PX = 200


def position(context: Context) -> list[Effect]:
    """The three effects below."""
    return [_centring(context), _aliasing(context), _field(context)]


def field_distance_arcmin(one: Stamp, other: Stamp) -> float:
    """How far apart two stars fall in the instrument's field."""
    if one.exposure.instrument.detector.name != other.exposure.instrument.detector.name:
        return _OTHER_DETECTOR_ARCMIN
    return float(one.geometry.distance_mas(*(one.detector_px - other.detector_px))) / 6e4


def _centring(context: Context) -> Effect:
    """The kernel removes a shift of the star exactly, but not a shift of the window on it."""
    view, step_px = context.view, 0.1
    windows = np.array([view.weights(), view.weights(step_px, 0), view.weights(0, step_px)])
    reference, *moved = view.transform()(windows * context.stamp.image)
    change = context.relative_change(np.array(moved), reference)
    return Effect(change, context.settings.centring_error_px / step_px)


def _aliasing(context: Context) -> Effect:
    """Each baseline's folded light is unknown, but turns with the star's place in its pixel."""
    view = context.view
    frequencies = leaked(view.frequencies_px, view.setup.window, view.geometry.pixel_mas)
    folded = sum(
        part * np.exp(-2j * np.pi * step @ view.centre_px)
        for step, part in view.model.folds(frequencies)
    )
    ratio = folded / np.maximum(np.abs(view.model.transfer(view.frequencies_px)), 1e-4)
    touched = np.flatnonzero(np.abs(ratio) > 1e-6)
    columns = context.kernel[:, touched]
    factor = np.hstack([columns * ratio.imag[touched], columns * ratio.real[touched]])
    key = ("aliasing", view.setup.instrument.mode)
    return Effect(factor, _ALIAS_ERROR, key, np.r_[2 * touched, 2 * touched + 1])


def _field(context: Context) -> Effect:
    """The instrument's own wavefront changes over its field."""
    stamp = context.stamp
    distance_arcmin = field_distance_arcmin(stamp, context.mode.science)
    rms_nm = context.settings.field_nm_per_arcmin * distance_arcmin
    cell = tuple(int(value) for value in stamp.detector_px // _FIELD_CELL_PX)
    key = ("field", stamp.exposure.instrument.mode, stamp.exposure.instrument.detector.name, cell)
    return Effect(context.mode.drift_factor, rms_nm if rms_nm > 0.1 else 0.0, key)
