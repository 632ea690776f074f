"""What is not known of pixels that were filled, or that a neighbour lit."""

import numpy as np

from kernel_stage.noise._errors import Budget, Change
from kernel_stage.noise._term import Term
from kernel_stage.noise.terms._context import Context

BAD_PIXELS = Term("bad_pixels")
_MOST_SOURCES = 300  # the worst pixels; each costs a column of the covariance
_STAR_LIKE = 0.2  # of a guessed pixel's error


def bad_pixels(context: Context) -> Budget:
    """The fill's own error. The noise that it copies from good pixels is in the Jacobian."""
    stamp, jacobian = context.stamp, context.jacobian
    inside = jacobian.used.ravel()[stamp.fill.pixels]
    errors: Budget = [Change(jacobian.of_filled.T @ stamp.fill.error[inside], term=BAD_PIXELS)]
    if stamp.guess_variance[jacobian.used].any():
        errors += [
            context.in_pixels(stamp.guess_variance, BAD_PIXELS, through_fill=False),
            _star_like(context),
        ]
    return errors


def _star_like(context: Context) -> Change:
    """Part of what a neighbour leaves behind has a star's shape, wings and all."""
    view, used = context.view, context.jacobian.used
    guess = context.stamp.guess_variance[used]
    worst = np.argsort(-guess, kind="stable")[: min(_MOST_SOURCES, np.count_nonzero(guess))]
    x, y = (axis[used][worst] for axis in np.meshgrid(*view.offsets_px))
    fluxes = _STAR_LIKE * np.sqrt(guess[worst]) / context.stamp.fit.star.max()
    fluxes *= view.weights()[used][worst]
    return Change(np.exp(-2j * np.pi * view.frequencies_px @ [x, y]) * fluxes, term=BAD_PIXELS)
