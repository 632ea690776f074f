"""What the target would look like if it were single: the calibrators, the model, or a blend."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from kernel_stage.base import Array
from kernel_stage.extraction import View
from kernel_stage.noise._budget import (
    ALL,
    Budget,
    Change,
    Dense,
    divided,
    merged,
    of_form,
    stacked,
)
from kernel_stage.noise._context import Mode
from kernel_stage.noise._covariance import IMAGINARY, REAL, covariances, whole_covariance
from kernel_stage.noise._drift import Wavefront, measure_wavefront
from kernel_stage.noise._frame import Frame, fit_frame, free_centre, free_directions
from kernel_stage.noise._independent import independent
from kernel_stage.noise._stack import Stack
from kernel_stage.noise._whitening import WINDOW_FLOOR
from kernel_stage.optics import EVEN_MIXED, PARTS

_MASK_ERROR_M = 0.01
_STRETCH_ERROR = 3e-3  # of the pupil's size and turn, where the amplitudes did not measure them
_DETECTOR_BLUR = 0.1  # of the amplitude at D/lambda: diffusion and crosstalk between pixels
_PROBE_MODE = 100  # about the last that looks like a companion in the search
_WORTH_BLENDING = 30.0  # that mode's static variance over the calibrators' noise: beyond, < 2% gain
_FAR_FAINTER = 2.0  # in signal-to-noise ratio: the target then shows the model's error better


@dataclass(frozen=True, eq=False)
class Reference:
    """A ratio to the model star, the noise of either part of it, and its errors."""

    ratio: Array
    sigma: Array
    budget: Budget


def model_errors(view: View) -> list[Change]:
    """How a real star differs from the model star, its wavefront's modes apart."""
    star, halo = view.setup.star, view.setup.drift.halo
    pupil = [_MASK_ERROR_M * star.mask_shifts, 2 * star.outlines, _STRETCH_ERROR * star.stretches]
    blur = _DETECTOR_BLUR * np.c_[star.blurs, star.elongations / 10]
    return [
        Change(np.hstack(pupil), gauge=True, term="pupil", relative=True, only=ALL),
        Change(np.c_[blur, 2 * halo], gauge=True, term="halo", relative=True, only=ALL),
    ]


def blended(calibrators: Stack, science: Stack, mode: Mode) -> Reference:
    """The calibrators in the directions where they beat the model, and the model in the rest.

    The model's error is measured as a drift is. This is the Wiener estimate of the calibrators'
    image without its noise.
    """
    setup = mode.setup
    probe = (
        setup.drift.modes[EVEN_MIXED].factor[:, :_PROBE_MODE][:, -1] * setup.instrument.wavefront_nm
    )
    if np.sum((probe / calibrators.sigma) ** 2) > _WORTH_BLENDING:
        return Reference(calibrators.ratio, calibrators.sigma, calibrators.budget)
    deviation, frame, own, rest = _against_model(calibrators)
    if science.signal_to_noise > _FAR_FAINTER * calibrators.signal_to_noise:
        static = _static(*_against_model(science), science, mode)
    else:
        static = _static(deviation, frame, own, rest, calibrators, mode)
    rest = [error.times(np.sqrt(static.gauges.get(error.term, 1))) for error in rest]
    floor, multiplier = WINDOW_FLOOR * calibrators.floor, frame.multiplier
    noise, unit = whole_covariance(own, floor), np.sqrt(floor)
    total = whole_covariance([*rest, *(static.error(setup, part) for part in PARTS)], floor)
    total += noise
    # The floor keeps the sum regular. Beyond the target's own, it must count as noise and not as
    # the model's error, or a faint calibrator would blind a bright target.
    np.einsum("ii->i", noise)[:] += np.tile(np.maximum(1 - science.floor / calibrators.floor, 0), 2)
    np.einsum("ii->i", total)[:] += 1
    root = scipy.linalg.cholesky(total.T, lower=True, overwrite_a=True, check_finite=False)
    gain, white = (
        scipy.linalg.solve_triangular(root, right, lower=True, check_finite=False)
        for right in (noise.T, stacked(deviation / unit))
    )
    real, imaginary = np.split(white @ gain, 2)
    left = noise - gain.T @ gain
    shared = [error for error in calibrators.budget if error.shared_by is not None]
    return Reference(
        (1 + deviation - (real + 1j * imaginary) * unit) / multiplier,
        np.sqrt(np.diag(left).reshape(2, -1).mean(axis=0)) * unit / np.abs(multiplier),
        [Dense.of(left, "reference").times(unit / multiplier), *shared],
    )


def _against_model(stack: Stack) -> tuple[Array, Frame, Budget, Budget]:
    """The deviation, the frame, the noise, and the errors that belong to the image."""
    view, model = stack.view, np.ones_like(stack.ratio)
    frame = fit_frame(stack.ratio, stack.sigma, model, np.zeros((1, 2)), view)
    errors = divided(stack.budget, 1 / frame.multiplier, ALL)
    # A calibrator's own direction of colour is made of its noise, and would shield that.
    rest = [e for e in errors if e.shared_by is not None and e.term != "spectrum"]
    colours = Change(view.setup.star.colours, term="colour", relative=True)
    rest += [colours, *model_errors(view), *free_directions(view, frame), free_centre(view)]
    own = [error for error in errors if error.shared_by is None]
    return stack.ratio * frame.multiplier - 1, frame, own, rest


def _static(
    deviation: Array, frame: Frame, own: Budget, rest: Budget, stack: Stack, mode: Mode
) -> Wavefront:
    setup, usual_nm = mode.setup, mode.setup.instrument.wavefront_nm
    gauges = [change for change in of_form(merged(rest), Change) if change.gauge]
    floor = WINDOW_FLOOR * stack.floor
    others = covariances(own + rest, floor, IMAGINARY, REAL, rows=independent(setup))
    static = measure_wavefront(
        deviation, others, floor, frame, setup, usual_nm, gauges, is_static=True
    )
    return (
        static if mode.settings.fit_drift else static.at_least(Wavefront.assumed(setup, usual_nm))
    )
