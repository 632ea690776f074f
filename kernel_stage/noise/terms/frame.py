"""The flux, centre and round blur of a star, which say nothing of a companion."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from kernel_stage.base import Array
from kernel_stage.extraction import View
from kernel_stage.noise._errors import ALL, Budget, Change, gathered, merged, of_form
from kernel_stage.noise._term import Term
from kernel_stage.noise.algebra._covariance import REAL, covariances
from kernel_stage.optics import find_shift, recentred

_MODEL_ERROR = 0.02  # of a ratio, so that a bright star's short baselines do not lead the fit
_FREE = 0.3  # far beyond what the fit leaves, and beyond a pair's misfit before it is found
BLUR = Term("blur", is_optical=True)
_BLUR_SHAPE = 0.5  # of a blur: what a Gaussian misses of it
_BLUR_ELONGATION = 0.03  # of a blur; more would hide the equal pair that causes one


@dataclass(frozen=True, eq=False)
class Frame:
    """Data times `multiplier` match the model, but for a blur.

    `blur` is the logarithm of the amplitude that is lost at the frequency D/lambda. It is not
    divided out: if its cause is colour or full wells, those terms would no longer be linear.
    """

    shift_mas: Array
    flux: float
    blur: float
    multiplier: Array


def fit_frame(ratio: Array, sigma: Array, model: Array, starts_mas: Array, view: View) -> Frame:
    """For a measured ratio, with the model's origin near one of the (k, 2) `starts_mas`."""
    frequencies, loss = view.sky_frequencies, view.setup.star.blurs[:, 0].clip(-1.5, 0.5)
    weights = 1 / (sigma**2 + _MODEL_ERROR**2 * (1 + np.abs(view.unaliased) ** -0.5))
    overlap = ratio * model.conj()
    scores = recentred(overlap, frequencies, starts_mas).real @ weights
    shift_mas = starts_mas[scores.argmax()].astype(float)
    shift_mas += find_shift(
        recentred(overlap, frequencies, shift_mas), frequencies, weights * np.abs(model) ** 2
    )
    centred = recentred(ratio, frequencies, shift_mas)
    design, terms = np.array([np.ones_like(loss), loss]), np.zeros(2)
    terms[0] = np.log(np.abs(ratio) @ weights / (np.abs(model) @ weights))
    for _ in range(5):
        fitted = model * np.exp(terms @ design)
        normal = (design * weights * np.abs(fitted) ** 2) @ design.T + np.diag([0, 1.0])
        pull = design @ (weights * ((centred - fitted) * fitted.conj()).real)
        terms += np.linalg.solve(normal, pull).clip(-0.5, 0.5)
    multiplier = recentred(np.full(len(ratio), np.exp(-terms[0]), complex), frequencies, shift_mas)
    return Frame(shift_mas, float(np.exp(terms[0])), float(terms[1]), multiplier)


def fading(deviation: Array, floor: Array, budget: Budget) -> Array:
    """The share of each amplitude that a companion keeps, given the target's relative deviation.

    It shares the star's blur and colour, but not what full wells do. Those look much alike, so it
    takes the whole covariance to tell them apart.
    """
    budget = merged(budget)
    changes, scale = [c for c in of_form(budget, Change) if c.term.is_optical], floor**-0.5
    shapes = np.hstack([change.columns.real for change in gathered(changes)])
    covariance = covariances(budget, floor, REAL)[0] + np.eye(len(floor))
    root = scipy.linalg.cho_factor(covariance.T, overwrite_a=True, check_finite=False)
    pull = scale * scipy.linalg.cho_solve(root, scale * deviation.real, check_finite=False) @ shapes
    return np.clip(1 + shapes @ pull, 0.2, 3)


def free_directions(view: View, frame: Frame) -> Budget:
    """What the fit leaves of flux and blur, as errors large enough for the whitening to remove."""
    star = view.setup.star
    free = np.c_[np.ones(len(star.blurs)), star.blurs[:, 0]] * _FREE
    shapes = np.c_[_BLUR_SHAPE * star.blurs[:, 1:], _BLUR_ELONGATION * star.elongations]
    return [
        Change(free, term=BLUR, relative=True, only=ALL),
        Change(shapes, term=BLUR, weight=abs(frame.blur), relative=True, only=ALL),
    ]


def free_centre(view: View, faded: Array | float = 1.0) -> Change:
    """The same for the centre of a star whose amplitudes have that `fading`."""
    ramps = 2j * np.pi * view.setup.instrument.resolution_mas * view.sky_frequencies / 4
    return Change(_FREE * ramps * np.reshape(faded, (-1, 1)), term=BLUR, relative=True, only=ALL)
