"""A budget as the likelihood's blocks: the imaginary parts, and the real ones.

Few errors tie the two together, so they are fitted side by side, for a quarter of the work.
"""

import numpy as np

from kernel_stage.base import Array
from kernel_stage.noise._errors import Budget, Change, by_term, merged, of_form
from kernel_stage.noise._term import Term
from kernel_stage.noise.algebra._covariance import IMAGINARY, REAL, Parts, covariances
from kernel_stage.noise.variances._likelihood import Block, maximise
from kernel_stage.noise.variances._variances import Variances

_MOST_COLUMNS = 80  # more are cheaper as one matrix
_ROUNDING = 2e-6  # single precision's, which a large factor would make a negative variance
_UNSEEN = 1e-6  # of a term's power: it then has none in that block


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
    terms = by_term(merged(budget))
    known = [e for term, errors in terms.items() if not term.prior.spread for e in errors]
    scaled = residual[rows] / np.sqrt(floor[rows])
    blocks = [
        Block((scaled.real, scaled.imag)[part[0]].copy(), matrix + np.eye(len(rows)))
        for part, matrix in zip(parts, covariances(known, floor, *parts, rows=rows), strict=True)
    ]
    for term, errors in terms.items():
        if not term.prior.spread:
            continue
        if len(of_form(errors, Change)) == len(errors):
            _add_columns(term, of_form(errors, Change), floor, rows, parts, blocks)
            continue
        for block, matrix in zip(
            blocks, covariances(errors, floor, *parts, rows=rows), strict=True
        ):
            np.einsum("ii->i", matrix)[:] += _ROUNDING * matrix.diagonal().max()
            _add_matrix(term, matrix, block)
    return maximise(blocks, start)


def _add_columns(
    term: Term,
    changes: list[Change],
    floor: Array,
    rows: Array,
    parts: tuple[Parts, ...],
    blocks: list[Block],
) -> None:
    scale = floor[rows] ** -0.5
    modes = np.vstack([change.on(rows).times(scale).columns.T for change in changes])
    whole = np.linalg.norm(modes)
    for part, block in zip(parts, blocks, strict=True):
        own = np.ascontiguousarray((modes.real, modes.imag)[part[0]], float)
        if np.linalg.norm(own) <= _UNSEEN * whole:
            continue
        if len(own) > _MOST_COLUMNS:
            _add_matrix(term, own.T @ own, block)
            continue
        block.factors[term] = own.T
        if term.prior.floor:
            block.known[:] += term.prior.floor * (own.T @ own)


def _add_matrix(term: Term, matrix: Array, block: Block) -> None:
    block.matrices[term] = matrix
    if term.prior.floor:
        block.known[:] += term.prior.floor * matrix
