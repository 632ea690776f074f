"""What is not known of pixels that were filled, or that a neighbour lit."""

import numpy as np

from kernel_stage.noise._context import Context
from kernel_stage.noise._effects import Effect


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
    ]
