"""What is not known of pixels that were filled, or that a neighbour lit."""

import numpy as np

from kernel_stage.base import Array
from kernel_stage.instruments import Effect
from kernel_stage.noise._context import Context

_MOST_SOURCES = 300
_STAR_LIKE = 0.2  # of a guessed pixel's error


def bad_pixels(context: Context) -> list[Effect]:
    """The fill's own error. The noise that it copies from good pixels is in the Jacobian."""
    stamp, jacobian = context.stamp, context.jacobian
    used = jacobian.used.ravel()
    inside = used[stamp.fill.pixels]
    columns = (np.cumsum(used) - 1)[stamp.fill.pixels[inside]]
    guess = stamp.guess_variance[jacobian.used]
    return [
        Effect(jacobian.direct[:, columns] @ stamp.fill.error[inside]),
        Effect(jacobian.direct[:, guess > 0] * np.sqrt(guess[guess > 0])),
        _star_like(context, guess),
    ]


def _star_like(context: Context, guess: Array) -> Effect:
    """Part of what a neighbour leaves behind has a star's shape, wings and all."""
    view, worst = context.view, np.argsort(-guess, kind="stable")[:_MOST_SOURCES]
    worst = worst[guess[worst] > 0]
    x, y = (axis[context.jacobian.used][worst] for axis in np.meshgrid(*view.offsets_px))
    fluxes = _STAR_LIKE * np.sqrt(guess[worst]) / context.stamp.fit.star.max()
    fluxes *= view.weights()[context.jacobian.used][worst]
    return Effect(context.kernel @ np.sin(2 * np.pi * view.frequencies_px @ [x, y]) * fluxes)
