"""A budget's covariance, as blocks for the real and the imaginary parts, or for the kernel."""

from collections.abc import Iterable, Iterator
from functools import reduce
from operator import iadd

import numpy as np

from kernel_stage.base import Array
from kernel_stage.noise._errors import (
    Change,
    Dense,
    Diagonal,
    Error,
    PixelError,
    merged,
    of_form,
    summed_tables,
)

Parts = tuple[int, int]  # of a block's rows and columns: 0 is the real part, 1 the imaginary
REAL, MIXED, IMAGINARY = (0, 0), (0, 1), (1, 1)

_NEGLIGIBLE = 0.1  # a mode's variance over the floor: about a thousandth of the noise along it
_ROWS = 64  # of a table's moments at a time, which then stay in the processor's cache

_Rows = tuple[Array | None, Array | None]  # (r, n) real and imaginary parts; None for zero


def covariances(
    budget: Iterable[Error], floor: Array, *blocks: Parts, rows: Array | None = None
) -> list[Array]:
    """Square blocks on these baselines, or all, in units of each one's `floor`: a variance that is
    far below its noise."""
    budget = merged(budget)
    if rows is not None:
        budget, floor = [error.on(rows) for error in budget], floor[rows]
    scale = 1 / np.sqrt(floor)
    modes = [_noticeable(mode_rows(change, scale)) for change in of_form(budget, Change)]
    tables, fills = summed_tables([error.times(scale) for error in of_form(budget, PixelError)])
    speckles = sum(np.abs(e.weight * scale) ** 2 for e in of_form(budget, Diagonal))
    totals = [_of_modes(modes, block, len(floor)) for block in blocks]
    _add_moments([*(e.times(scale) for e in of_form(budget, Dense)), *tables], totals, blocks)
    for block, total in zip(blocks, totals, strict=True):
        _add_fills(fills, total, block)
        np.einsum("ii->i", total)[:] += speckles * (block != MIXED)
    return totals


def whole_covariance(budget: Iterable[Error], floor: Array, rows: Array | None = None) -> Array:
    """All four blocks: the real parts, then the imaginary ones."""
    real, mixed, imaginary = covariances(budget, floor, REAL, MIXED, IMAGINARY, rows=rows)
    whole = np.empty((2, len(real), 2, len(real)))
    whole[0, :, 0], whole[0, :, 1], whole[1, :, 0], whole[1, :, 1] = real, mixed, mixed.T, imaginary
    return whole.reshape(2 * len(real), -1)


def kernel_covariance(budget: Iterable[Error], kernel: Array, floor: Array) -> Array:
    """(p, p), of the kernel phases. Their variances span too much to sum in single precision."""
    budget = merged(budget)
    rows = kernel_rows(budget, kernel).astype(float)
    if speckles := of_form(budget, Diagonal):
        variances = np.sum([np.abs(e.weight) ** 2 * np.ones(len(floor)) for e in speckles], axis=0)
        rows = np.vstack([rows, (kernel * np.sqrt(variances)).T])
    total = rows.T @ rows
    if others := [error for error in budget if not isinstance(error, Change | Diagonal)]:
        scaled = kernel * np.sqrt(floor)
        half = scaled @ covariances(others, floor, IMAGINARY)[0] @ scaled.T / 2
        total += half + half.T
    return total


def kernel_rows(budget: Iterable[Error], kernel: Array) -> Array:
    """(r, p): what each independent direction of the errors that have modes does to the kernel."""
    parts = [mode_rows(c, np.ones(kernel.shape[1]))[1] for c in of_form(budget, Change)]
    rows = [np.zeros((0, kernel.shape[1])), *(part for part in parts if part is not None)]
    return np.concatenate(rows, dtype=np.float32) @ kernel.T.astype(np.float32)


def mode_rows(change: Change, scale: Array) -> _Rows:
    """The parts of its modes, with each baseline times this scale."""
    weight, rows = change.weight * scale, change.factor.T
    if np.iscomplexobj(rows):
        rows = np.multiply(rows, weight, dtype=np.complex64, order="C")
        parts = [part if part.any() else None for part in (rows.real, rows.imag)]
    else:
        parts = [
            np.multiply(rows, part, dtype=np.float32, order="C") if part.any() else None
            for part in (weight.real, weight.imag)
        ]
    return parts[0], parts[1]


def _noticeable(modes: _Rows) -> _Rows:
    """Most of a drift's modes are lost in a faint star's noise, and need not be summed."""
    powers = sum(np.einsum("rn,rn->r", part, part) for part in modes if part is not None)
    real, imaginary = (part if part is None else part[powers > _NEGLIGIBLE] for part in modes)
    return real, imaginary


def _of_modes(changes: list[_Rows], block: Parts, size: int) -> Array:
    """The (size, size) block: the sum of each mode's one part times its other."""
    pairs = [(c[block[0]], c[block[1]]) for c in changes]
    pairs = [pair for pair in pairs if pair[0] is not None and pair[1] is not None]
    left = np.concatenate([np.zeros((0, size)), *(pair[0] for pair in pairs)])
    if block != MIXED:
        return left.T @ left  # numpy sees the symmetry, and does half the work
    return left.T @ np.concatenate([np.zeros((0, size)), *(pair[1] for pair in pairs)])


def _moments(error: Dense | PixelError, size: int) -> Iterator[Array]:
    """Half of the means of x x* and of x x, as (2, rows, columns) strips up to the diagonal."""
    weight = np.broadcast_to(error.weight, size) / np.sqrt(2)
    others = np.array([weight.conj(), weight], complex)[:, None]
    for start in range(0, size, _ROWS):
        rows, columns = slice(start, start + _ROWS), slice(start + _ROWS)
        if isinstance(error, PixelError):
            lags = len(error.table) // 2 + np.outer([-1, 1], error.places[columns])[:, None]
            strip = error.table.take(error.places[rows, None] + lags, mode="clip")
        else:
            strip = np.array([error.hermitian[rows, columns], error.symmetric[rows, columns]])
        strip *= others[1, :, rows].T
        strip *= others[..., columns]
        yield strip


def _add_moments(
    errors: list[Dense | PixelError], totals: list[Array], blocks: tuple[Parts, ...]
) -> None:
    """With H and S for those means, the blocks are Re(H + S), Im(S - H) and Re(H - S), halved."""
    strips = zip(*(_moments(error, len(totals[0])) for error in errors), strict=True)
    for hermitian, symmetric in (reduce(iadd, own) for own in strips):
        stop = hermitian.shape[1]
        start = stop - len(hermitian)
        for total, block in zip(totals, blocks, strict=True):
            if block == MIXED:
                lower, upper = symmetric.imag - hermitian.imag, symmetric.imag + hermitian.imag
            else:
                combine = np.add if block == REAL else np.subtract
                lower = upper = combine(hermitian.real, symmetric.real)
            total[start:stop, :stop] += lower
            total[:start, start:stop] += upper[:, :start].T


def _add_fills(errors: list[PixelError], total: Array, block: Parts) -> None:
    """`filled @ copied.T` and its transpose, as `PixelError` explains."""
    if not errors:
        return
    filled = [error.filled * np.reshape(error.weight, (-1, 1)) for error in errors]
    copied = [error.copied * np.reshape(error.weight, (-1, 1)) for error in errors]
    left, right = (
        np.hstack([(c.real, c.imag)[part] for c in columns])
        for part, columns in zip(block, (filled + copied, copied + filled), strict=True)
    )
    total += left @ right.T
