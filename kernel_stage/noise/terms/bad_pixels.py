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
        guessed = context.in_pixels(stamp.guess_variance, BAD_PIXELS, through_fill=False)
        errors += [guessed, _star_like(context, guessed)]
    return errors


def _star_like(context: Context, guessed: PixelError) -> PixelError:
    """Part of what a neighbour leaves behind has a star's shape, wings and all."""
    weight = _STAR_LIKE / context.stamp.fit.star.max()
    sources = context.mode.in_sources(guessed.table, BAD_PIXELS, weight)
    return replace(sources, relative=False)
