"""Errors of complex visibilities, in the few forms that the terms need, and their covariance.

Every step from an exposure to a comparison multiplies each baseline by a number, so an error only
carries a weight until its covariance is wanted. Real vectors list all real parts, then all
imaginary parts.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from kernel_stage.base import Array

ALL, KERNEL_PHASES = "all", "kernel-phases"  # the choices of observables


@dataclass(frozen=True, eq=False, kw_only=True)
class Error:
    """What every form has.

    Attributes
    ----------
    relative
        It multiplies the visibility, as a drift does. Otherwise it adds to it, as noise does.
    only
        The one choice of observables that it is meant for, if it is not for both.
    shared_by
        Errors with an equal key draw the same random numbers. None means independent.
    """

    term: str = ""
    weight: Array | complex = 1.0
    relative: bool = False
    only: str | None = None
    shared_by: Hashable | None = None

    def times(self, weight: Array | complex) -> Self:
        """The error of the visibilities times this."""
        return replace(self, weight=self.weight * weight)


@dataclass(frozen=True, eq=False)
class Change(Error):
    """`factor @ z`, with z real and standard normal. `labels` name z where it is shared.

    The data may raise the variance of a term along its `gauge` changes.
    """

    factor: Array  # (n, r)
    labels: Array | None = None
    gauge: bool = False

    @property
    def columns(self) -> Array:
        """The factor with its weight."""
        return self.factor * np.reshape(self.weight, (-1, 1))

    @property
    def names(self) -> Array:
        """The labels, by default 0 to r."""
        return np.arange(self.factor.shape[1]) if self.labels is None else self.labels


@dataclass(frozen=True, eq=False)
class Speckle(Error):
    """Independent on each baseline, with `weight` for the rms of either part."""


@dataclass(frozen=True, eq=False)
class Parities(Error):
    """Independent (n, r) factors of the real and of the imaginary part. Its weight is real."""

    real: Array
    imaginary: Array


@dataclass(frozen=True, eq=False)
class Dense(Error):
    """Of any covariance, given as the means of x x* and of x x."""

    hermitian: Array
    symmetric: Array

    @classmethod
    def of(cls, covariance: Array, term: str) -> "Dense":
        """From the (2 n, 2 n) covariance of the real and imaginary parts."""
        (rr, ri), (ir, ii) = (np.hsplit(half, 2) for half in np.vsplit(covariance, 2))
        return cls(rr + ii + 1j * (ir - ri), rr - ii + 1j * (ir + ri), term=term)


@dataclass(frozen=True, eq=False)
class PixelError(Error):
    """Independent in each pixel.

    Two baselines then covary by the variance map's transform at their sum and at their difference.
    Baselines lie on a lattice, so one small table holds all of those.
    """

    table: Array  # flat
    pairs: tuple[Array, Array]  # (n, n) places in it, of the differences and of the sums
    filled: Array  # (n, b): the response to each filled pixel
    copied: Array  # (n, b): the covariance with what the fill copies there


Budget = list[Error]
E = TypeVar("E", bound=Error)


def weighted(budget: Iterable[Error], weight: Array | complex) -> Budget:
    """The errors of a term in a weighted sum."""
    return [error.times(weight) for error in budget]


def divided(budget: Iterable[Error], visibilities: Array, observables: str) -> Budget:
    """The errors that these observables take, all as shares of these visibilities."""
    return [
        error if error.relative else replace(error.times(1 / visibilities), relative=True)
        for error in budget
        if error.only in (None, observables)
    ]


def merged(budget: Iterable[Error]) -> Budget:
    """With the errors of each key summed into one, so that they add or cancel."""
    alone, by_key = [], defaultdict(list)
    for error in budget:
        if error.shared_by is None:
            alone.append(error)
        else:
            by_key[error.shared_by].append(error)
    return alone + [_summed(errors) for errors in by_key.values()]


def _summed(errors: list[Error]) -> Error:
    first, changes = errors[0], of_form(errors, Change)
    if len(errors) == 1:
        return first
    if not changes or all(change.factor is changes[0].factor for change in changes):
        return replace(first, weight=sum(error.weight for error in errors))
    labels = np.unique(np.concatenate([change.names for change in changes]))
    rows = np.zeros((len(labels), len(changes[0].factor)), complex)
    for change in changes:
        rows[np.searchsorted(labels, change.names)] += change.columns.T
    return replace(changes[0], factor=rows.T, labels=labels, weight=1.0)


def of_form(budget: Iterable[Error], form: type[E]) -> list[E]:
    """The errors of one form."""
    return [error for error in budget if isinstance(error, form)]


def by_term(budget: Iterable[Error]) -> dict[str, Budget]:
    """The errors of each term."""
    terms = defaultdict(list)
    for error in budget:
        terms[error.term].append(error)
    return terms


def gathered(changes: list[Change]) -> list[Array]:
    """Columns with the covariance of these independent changes, and each plain factor once."""
    columns, powers, factors = [], defaultdict[int, float](float), {}
    for change in changes:
        if isinstance(change.weight, float):
            powers[id(change.factor)] += change.weight**2
            factors[id(change.factor)] = change.factor
        else:
            columns.append(change.columns)
    return columns + [np.sqrt(powers[key]) * factor for key, factor in factors.items()]


def stacked(values: Array) -> Array:
    """Complex (n, ...) as real (2 n, ...)."""
    return np.concatenate([values.real, values.imag])


def covariance(budget: Iterable[Error], size: int, imaginary: bool = False) -> Array:
    """The (2 n, 2 n) covariance of `size` baselines, or the (n, n) one of the imaginary parts."""
    budget = merged(budget)
    part = np.imag if imaginary else stacked
    columns = gathered(of_form(budget, Change))
    modes = of_form(budget, Parities)
    # A column that is all real or all imaginary fills a quarter of the matrix.
    real = [c.real for c in columns if not c.imag.any()] + [abs(m.weight) * m.real for m in modes]
    odd = [c.imag for c in columns if not c.real.any()] + [
        abs(m.weight) * m.imaginary for m in modes
    ]
    total = _outer(
        [part(c) for c in columns if c.real.any() and c.imag.any()], size if imaginary else 2 * size
    )
    ii = total[-size:, -size:]
    ii += _outer(odd, size)
    if not imaginary:
        total[:size, :size] += _outer(real, size)
    for speckle in of_form(budget, Speckle):
        np.einsum("ii->i", total).reshape(-1, size)[:] += np.abs(speckle.weight) ** 2
    pixels = _by_exposure(of_form(budget, PixelError))
    if (moments := _moments([*of_form(budget, Dense), *pixels], size)) is not None:
        hermitian, symmetric = moments
        ii += hermitian.real - symmetric.real
        if not imaginary:
            total[:size, :size] += hermitian.real + symmetric.real
            total[:size, size:] += symmetric.imag - hermitian.imag
            total[size:, :size] += symmetric.imag + hermitian.imag
    if any(error.copied.size for error in pixels):
        filled, copied = (
            np.hstack([part(getattr(e, name) * np.reshape(e.weight, (-1, 1))) for e in pixels])
            for name in ("filled", "copied")
        )
        total += np.hstack([filled, copied]) @ np.hstack([copied, filled]).T
    return total


def _outer(factors: list[Array], size: int) -> Array:
    if not factors:
        return np.zeros((size, size))
    factor = np.hstack(factors, dtype=float)
    return factor @ factor.T


def _by_exposure(errors: list[PixelError]) -> list[PixelError]:
    """An exposure's errors have one weight, so their tables add."""
    sums: dict[int, PixelError] = {}
    for error in errors:
        if (other := sums.get(id(error.filled))) is not None:
            error = replace(
                error, table=error.table + other.table, copied=error.copied + other.copied
            )
        sums[id(error.filled)] = error
    return list(sums.values())


def _moments(errors: list[Dense | PixelError], size: int) -> tuple[Array, Array] | None:
    """Half of the means of x x* and of x x."""
    totals: list[Array] = []
    for error in errors:
        if isinstance(error, Dense):
            moments = [error.hermitian.copy(), error.symmetric.copy()]
        else:
            moments = [error.table.take(places) for places in error.pairs]
        weight = np.broadcast_to(error.weight, size) / np.sqrt(2)
        for moment, other in zip(moments, (weight.conj(), weight), strict=True):
            moment *= weight[:, None]
            moment *= other
        for total, moment in zip(totals, moments, strict=False):
            total += moment
        totals = totals or moments
    return (totals[0], totals[1]) if totals else None


def pulled(budget: Iterable[Error], pull: Array) -> Array:
    """The covariance of the errors that have modes, times this complex (n,) vector."""
    budget, total = merged(budget), np.zeros_like(pull)
    for columns in gathered(of_form(budget, Change)):
        total += columns @ (pull.conj() @ columns).real
    for m in of_form(budget, Parities):
        parts = m.real @ (pull.real @ m.real) + 1j * (m.imaginary @ (pull.imag @ m.imaginary))
        total += np.abs(m.weight) ** 2 * parts
    return total


def seen_by(probes: Array, budget: Iterable[Error]) -> float:
    """The summed variance of the real part of `conj(probes) @ x`, for (k, n) probes."""
    budget, total = merged(budget), 0.0
    for change in of_form(budget, Change):
        total += np.sum((probes.conj() @ change.columns).real ** 2)
    for speckle in of_form(budget, Speckle):
        total += np.sum(np.square(np.abs(probes * speckle.weight)))
    for modes in of_form(budget, Parities):
        seen = np.hstack([probes.real @ modes.real, probes.imag @ modes.imaginary])
        total += np.abs(modes.weight) ** 2 * np.sum(seen**2)
    pixels = _by_exposure(of_form(budget, PixelError))
    for error in pixels:
        filled, copied = (
            (probes.conj() * error.weight @ f).real for f in (error.filled, error.copied)
        )
        total += 2 * np.sum(filled * copied)
    if (moments := _moments([*of_form(budget, Dense), *pixels], probes.shape[1])) is not None:
        left = probes.conj()
        total += np.sum(left @ moments[0] * probes + left @ moments[1] * left).real
    return float(total)
