"""Errors of complex visibilities, in the few forms that the terms need.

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
from kernel_stage.noise._term import UNNAMED, Term

ALL, KERNEL_PHASES = "all", "kernel-phases"  # the choices of observables
_ALIKE = 1e-5  # weights that are proportional within this share one pass over a table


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

    term: Term = UNNAMED
    weight: Array | complex = 1.0
    relative: bool = False
    only: str | None = None
    shared_by: Hashable | None = None

    def times(self, weight: Array | complex) -> Self:
        """The error of the visibilities times this."""
        return replace(self, weight=self.weight * weight)

    def scaled(self, variance: float) -> Self:
        """With this many times the variance."""
        return self if variance == 1 else self.times(variance**0.5)

    def on(self, rows: Array) -> Self:
        """On some of the baselines."""
        return replace(self, weight=np.take(self.weight, rows)) if np.ndim(self.weight) else self


@dataclass(frozen=True, eq=False)
class Change(Error):
    """`factor @ z`, with z real and standard normal. `labels` name z where it is shared."""

    factor: Array  # (n, r)
    labels: Array | None = None

    @property
    def columns(self) -> Array:
        """The factor with its weight, in its own precision."""
        weight = np.reshape(self.weight, (-1, 1))
        kind = np.result_type(self.factor, np.complex64 if np.iscomplexobj(weight) else np.float32)
        return self.factor * weight.astype(kind)

    def on(self, rows: Array) -> Self:
        """On some of the baselines, with each column contiguous."""
        return replace(super().on(rows), factor=self.factor.T.take(rows, axis=1).T)

    def keeping(self, keep: Array) -> "Change":
        """Some of its columns."""
        if keep.all():
            return self
        return replace(self, factor=self.factor[:, keep], labels=self.names[keep])

    @property
    def names(self) -> Array:
        """The labels, by default 0 to r."""
        return np.arange(self.factor.shape[1]) if self.labels is None else self.labels


@dataclass(frozen=True, eq=False)
class Speckle(Error):
    """Independent on each baseline, with `weight` for the rms of either part."""


@dataclass(frozen=True, eq=False)
class Dense(Error):
    """Of any covariance, given as the means of x x* and of x x."""

    hermitian: Array
    symmetric: Array

    @classmethod
    def of(cls, covariance: Array, term: Term) -> "Dense":
        """From the (2 n, 2 n) covariance of the real and imaginary parts."""
        (rr, ri), (ir, ii) = (np.hsplit(half, 2) for half in np.vsplit(covariance, 2))
        return cls(rr + ii + 1j * (ir - ri), rr - ii + 1j * (ir + ri), term=term)

    def on(self, rows: Array) -> Self:
        """On some of the baselines."""
        hermitian, symmetric = (m[rows].take(rows, 1) for m in (self.hermitian, self.symmetric))
        return replace(super().on(rows), hermitian=hermitian, symmetric=symmetric)


@dataclass(frozen=True, eq=False)
class PixelError(Error):
    """Independent in each pixel.

    Two baselines then covary by the variance map's transform at their sum and at their difference.
    Baselines lie on a lattice, so one small table holds all of those.
    """

    table: Array  # flat
    places: Array  # (n,) of the baselines in it, counted from its centre
    filled: Array  # (n, b): the response to each filled pixel
    copied: Array  # (n, b): the covariance with what the fill copies there

    def scaled(self, variance: float) -> Self:
        """With its weight as it was, which an exposure's errors then still share."""
        return replace(self, table=self.table * variance, copied=self.copied * variance)

    def on(self, rows: Array) -> Self:
        """On some of the baselines."""
        own = {name: getattr(self, name)[rows] for name in ("places", "filled", "copied")}
        return replace(super().on(rows), **own)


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
    if all(c.factor is changes[0].factor for c in changes):
        return replace(first, weight=sum(error.weight for error in errors))
    labels = np.unique(np.concatenate([change.names for change in changes]))
    precision = np.result_type(np.complex64, *(change.factor for change in changes))
    rows = np.zeros((len(labels), len(changes[0].factor)), precision)
    for change in changes:
        rows[np.searchsorted(labels, change.names)] += change.columns.T
    return replace(changes[0], factor=rows.T, labels=labels, weight=1.0)


def of_form(budget: Iterable[Error], form: type[E]) -> list[E]:
    """The errors of one form."""
    return [error for error in budget if isinstance(error, form)]


def by_term(budget: Iterable[Error]) -> dict[Term, Budget]:
    """The errors of each term."""
    terms = defaultdict(list)
    for error in budget:
        terms[error.term].append(error)
    return terms


def gathered(changes: list[Change]) -> list[Change]:
    """The same covariance from these independent changes, with each plain factor once."""
    kept, powers, firsts = [], defaultdict[int, float](float), {}
    for change in changes:
        if isinstance(change.weight, float):
            powers[id(change.factor)] += change.weight**2
            firsts[id(change.factor)] = change
        else:
            kept.append(change)
    kept += [replace(change, weight=powers[key] ** 0.5) for key, change in firsts.items()]
    return [change for change in kept if change.factor.size]


def condensed(budget: Iterable[Error]) -> Budget:
    """As few errors as have the same covariance."""
    budget = merged(budget)
    others = [error for error in budget if not isinstance(error, Change | PixelError)]
    return [*gathered(of_form(budget, Change)), *_by_exposure(of_form(budget, PixelError)), *others]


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


def by_weight(errors: list[PixelError]) -> list[PixelError]:
    """With the tables of a plain mean of exposures added. The fills of these sums mean nothing."""
    sums: list[PixelError] = []
    for error in errors:
        for index, other in enumerate(sums):
            ratio = np.vdot(other.weight, error.weight).real / (power(other.weight) + 1e-300)
            if np.allclose(error.weight, ratio * other.weight, _ALIKE, 0):
                sums[index] = replace(other, table=other.table + ratio**2 * error.table)
                break
        else:
            sums.append(error)
    return sums


def power(values: Array | complex) -> float:
    """The sum of their squared sizes."""
    return float(np.sum(np.abs(values).astype(float) ** 2))


def stacked(values: Array) -> Array:
    """Complex (n, ...) as real (2 n, ...)."""
    return np.concatenate([values.real, values.imag])
