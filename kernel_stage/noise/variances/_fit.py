"""A budget as the likelihood's blocks: the imaginary parts, and the real ones.

Few errors tie the two together, so they are fitted side by side, for a quarter of the work.
"""

import numpy as np

from kernel_stage.base import Array
from kernel_stage.noise._errors import Budget, Change, by_term, merged, of_form
from kernel_stage.noise._term import Term
from kernel_stage.noise.algebra._covariance import IMAGINARY, REAL, Parts, covariances, mode_rows
from kernel_stage.noise.variances._likelihood import VarianceBlock, maximise
from kernel_stage.noise.variances._variances import Variances

_MOST_COLUMNS = 80  # more are cheaper as one matrix
_ROUNDING = 2e-6  # of the fills' responses: a large factor would make it a negative variance


def fit_variances(
    residual: Array,
    budget: Budget,
    floor: Array,
    rows: Array,
    parts: tuple[Parts, ...] = (IMAGINARY, REAL),
    start: Variances | None = None,
) -> Variances:
    """For an (n,) relative residual with these errors, on some `rows` of the baselines.

    `floor` is each baseline's variance below which a direction counts as null.
    """
    terms = by_term(error.on(rows) for error in merged(budget))
    known = [e for term, errors in terms.items() if not term.prior.spread for e in errors]
    floor, scaled = floor[rows], residual[rows] / np.sqrt(floor[rows])
    blocks = {
        part: VarianceBlock((scaled.real, scaled.imag)[part[0]].copy(), matrix + np.eye(len(rows)))
        for part, matrix in zip(parts, covariances(known, floor, *parts), strict=True)
    }
    for term in (term for term in terms if term.prior.spread):
        has_modes = all(isinstance(error, Change) for error in terms[term])
        (_add_modes if has_modes else _add_matrix)(term, terms[term], floor, blocks)
    return maximise(list(blocks.values()), start)


def _add_modes(
    term: Term, errors: Budget, floor: Array, blocks: dict[Parts, VarianceBlock]
) -> None:
    """Give each block the modes that show in it, or their matrix if they are many."""
    changes = [mode_rows(change, floor**-0.5) for change in of_form(errors, Change)]
    for (part, _), block in blocks.items():
        if own := [rows for change in changes if (rows := change[part]) is not None]:
            modes = np.concatenate(own, dtype=float)
            if len(modes) > _MOST_COLUMNS:
                block.matrices[term] = modes.T @ modes
            else:
                block.factors[term] = modes.T


def _add_matrix(
    term: Term, errors: Budget, floor: Array, blocks: dict[Parts, VarianceBlock]
) -> None:
    """Give each block the term's covariance."""
    for block, matrix in zip(blocks.values(), covariances(errors, floor, *blocks), strict=True):
        np.einsum("ii->i", matrix)[:] += _ROUNDING * matrix.diagonal().max()
        block.matrices[term] = matrix
