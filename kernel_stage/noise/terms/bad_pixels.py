"""What is not known of pixels that were filled, or that a neighbour lit."""

from kernel_stage.noise._errors import Budget, Change
from kernel_stage.noise._term import Term
from kernel_stage.noise.terms._context import Context

BAD_PIXELS = Term("bad_pixels")


def bad_pixels(context: Context) -> Budget:
    """The fill's own error. The noise that it copies from good pixels is in the Jacobian."""
    stamp, jacobian = context.stamp, context.jacobian
    inside = jacobian.used.ravel()[stamp.fill.pixels]
    errors: Budget = [Change(jacobian.of_filled.T @ stamp.fill.error[inside], term=BAD_PIXELS)]
    if stamp.guess_variance[jacobian.used].any():
        errors.append(context.in_pixels(stamp.guess_variance, BAD_PIXELS, through_fill=False))
    return errors
