"""What is not known of pixels that were filled, or that a neighbour lit."""

import numpy as np
from scipy import ndimage

from kernel_stage.noise._errors import Budget, Change
from kernel_stage.noise._term import UNEVEN, Term, absent_unless_seen, at_least_stated
from kernel_stage.noise.terms._context import Context

BAD_PIXELS = Term("bad_pixels")
_COUPLED = Term("bad_pixels", absent_unless_seen(), "coupled")
# Where a model stands in for pixels, or was subtracted from them, a few speckles make its error.
_MODELLED = Term("bad_pixels", at_least_stated(), "modelled", ("modelled light", UNEVEN))
_COUPLING = 0.01  # of a pixel's charge shows in each neighbour, by interpixel capacitance
_MOST_COUPLED = 30  # the brightest; the rest have too little light to matter


def bad_pixels(context: Context) -> Budget:
    """The error of the values that bad pixels were given, and of what neighbours left behind.

    The noise that the fill copies from good pixels is not here: `Context.in_pixels` adds it to
    the term that it comes from.
    """
    stamp, jacobian = context.stamp, context.jacobian
    inside = jacobian.used.ravel()[stamp.fill.pixels]
    errors: Budget = [Change(jacobian.of_filled.T @ stamp.fill.error[inside], term=BAD_PIXELS)]
    errors.append(_coupled(context))
    if stamp.guess_variance[jacobian.used].any():
        errors.append(context.in_pixels(stamp.guess_variance, _MODELLED, through_fill=False))
    return errors


def _coupled(context: Context) -> Change:
    """One mode for each bad pixel: its four neighbours lack their share of its light.

    A dead pixel couples no charge to them, and the pipeline's IPC step takes none back.
    """
    stamp = context.stamp
    light = (stamp.image * stamp.bad * context.jacobian.used).ravel()
    pixels = np.argsort(-light)[: min(np.count_nonzero(light > 0), _MOST_COUPLED)]
    images = np.zeros((len(pixels), light.size))
    images[np.arange(len(pixels)), pixels] = _COUPLING * light[pixels]
    cross = [[[0, 1, 0], [1, 0, 1], [0, 1, 0]]]
    beside = ndimage.convolve(images.reshape(-1, *stamp.bad.shape), cross) * ~stamp.bad
    return Change(context.jacobian.respond(beside), term=_COUPLED)
