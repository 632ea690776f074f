"""What is not known of pixels that were filled, or that a neighbour lit."""

from dataclasses import replace

from kernel_stage.noise._errors import Budget, Change, PixelError
from kernel_stage.noise._term import Term
from kernel_stage.noise.terms._context import Context

BAD_PIXELS = Term("bad_pixels")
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


def _star_like(context: Context) -> PixelError:
    """Part of what a neighbour leaves behind has a star's shape, wings and all."""
    stamp = context.stamp
    table = context.in_pixels(stamp.guess_variance, BAD_PIXELS, through_fill=False).table
    sources = context.mode.in_sources(table, BAD_PIXELS, _STAR_LIKE / stamp.fit.star.max())
    return replace(sources, relative=False)
