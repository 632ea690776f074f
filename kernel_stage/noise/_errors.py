"""Errors of complex visibilities, in the few forms that the noise terms need.

An error describes a random vector x on n baselines, without forming its covariance. Every step from
an exposure to a comparison multiplies each baseline by a number, so an error only carries that
number along as its `weight`. A *budget* is a list of errors, which add.

Where complex vectors are written as real ones, all real parts come first, then all imaginary parts.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from kernel_stage.base import Array
from kernel_stage.noise._term import UNNAMED, Term

ALL, KERNEL_PHASES = "all", "kernel-phases"  # the choices of observables
_PROPORTIONAL = 1e-2  # weights within this share need one table; stars of one mode differ by less


@dataclass(frozen=True, eq=False, kw_only=True)
class Error:
    """What every form has.

    Attributes
    ----------
    term
        The variance component that it belongs to.
    weight
        A number, or (n,) numbers, by which x is multiplied.
    relative
        It multiplies the visibility, as a drift does. Otherwise it adds to it, as noise does.
    only
        The one choice of observables that it is meant for, if it is not for both.
    shared_by
        Errors with an equal key draw the same random numbers, so they can cancel between a target
        and its calibrator. None means independent.
    """

    term: Term = UNNAMED
    weight: Array | complex = 1.0
    relative: bool = False
    only: str | None = None
    shared_by: Hashable | None = None

    def times(self, weight: Array | complex) -> Self:
        """The error of the visibilities times a number, or times (n,) numbers."""
        return replace(self, weight=self.weight * weight)

    def scaled(self, variance: float) -> Self:
        """The same error with this many times its variance."""
        return self if variance == 1 else self.times(variance**0.5)

    def on(self, rows: Array) -> Self:
        """The same error on the baselines with these indices."""
        return replace(self, weight=np.take(self.weight, rows)) if np.ndim(self.weight) else self


@dataclass(frozen=True, eq=False)
class Change(Error):
    """x = `factor @ z`: r modes, with real and standard normal amplitudes z.

    `factor` is (n, r). Where the error is shared, the (r,) whole numbers `labels` say which
    amplitudes are the same; by default those of equal index are.
    """

    factor: Array
    labels: Array | None = None

    @property
    def columns(self) -> Array:
        """(n, r): the factor times the weight, in the factor's precision."""
        weight = np.reshape(self.weight, (-1, 1))
        kind = np.result_type(self.factor, np.complex64 if np.iscomplexobj(weight) else np.float32)
        return self.factor * weight.astype(kind)

    @property
    def names(self) -> Array:
        """(r,): each mode's label."""
        return np.arange(self.factor.shape[1]) if self.labels is None else self.labels

    def on(self, rows: Array) -> Self:
        """The same error on those baselines, with each mode contiguous in memory."""
        return replace(super().on(rows), factor=self.factor.T.take(rows, axis=1).T)

    def keeping(self, keep: Array) -> "Change":
        """The modes that the (r,) mask marks."""
        if keep.all():
            return self
        return replace(self, factor=self.factor[:, keep], labels=self.names[keep])


@dataclass(frozen=True, eq=False)
class Diagonal(Error):
    """Independent on each baseline. `weight` is the rms of the real and of the imaginary part."""


@dataclass(frozen=True, eq=False)
class Dense(Error):
    """Of any covariance, given as the (n, n) means of x x^H and of x x^T."""

    hermitian: Array
    symmetric: Array

    @classmethod
    def of(cls, covariance: Array, term: Term) -> "Dense":
        """From the (2 n, 2 n) covariance of the real and imaginary parts."""
        (rr, ri), (ir, ii) = (np.hsplit(half, 2) for half in np.vsplit(covariance, 2))
        return cls(rr + ii + 1j * (ir - ri), rr - ii + 1j * (ir + ri), term=term)

    def on(self, rows: Array) -> Self:
        """The same error on those baselines."""
        hermitian, symmetric = (m[rows].take(rows, 1) for m in (self.hermitian, self.symmetric))
        return replace(super().on(rows), hermitian=hermitian, symmetric=symmetric)


@dataclass(frozen=True, eq=False)
class PixelError(Error):
    """Independent in each pixel.

    With T the Fourier transform of the windowed map of variances, the baselines u and v have
    E[x_u conj(x_v)] = T(u - v) and E[x_u x_v] = T(u + v). Baselines lie on a lattice, so one small
    table holds T at all their sums and differences. Each of b bad pixels was filled from its
    neighbours, whose noise it copies; that adds `filled @ copied.T` and its transpose.

    Attributes
    ----------
    table
        T, as a flat array with T(0) in the middle.
    places
        (n,) each baseline's index in the table, counted from the middle.
    filled, copied
        (n, b): the response to each filled pixel, and the covariance with what was copied there.
    fill_key
        Equal for errors whose `filled` is the same; None if it is like no other's.
    """

    table: Array
    places: Array
    filled: Array
    copied: Array
    fill_key: Hashable = None

    def on(self, rows: Array) -> Self:
        """The same error on those baselines."""
        taken = {name: getattr(self, name)[rows] for name in ("places", "filled", "copied")}
        return replace(super().on(rows), **taken)


Budget = list[Error]
E = TypeVar("E", bound=Error)


def weighted(budget: Iterable[Error], weight: Array | complex) -> Budget:
    """The errors of visibilities that are multiplied by a number, or by (n,) numbers."""
    return [error.times(weight) for error in budget]


def divided(budget: Iterable[Error], visibilities: Array, observables: str) -> Budget:
    """The errors that these `observables` take, all as shares of the (n,) `visibilities`."""
    return [
        error if error.relative else replace(error.times(1 / visibilities), relative=True)
        for error in budget
        if error.only in (None, observables)
    ]


def merged(budget: Iterable[Error]) -> Budget:
    """Independent errors of the same sum: those that share a key are added into one."""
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
    if not changes:
        return replace(first, weight=sum(error.weight for error in errors))
    labels = np.unique(np.concatenate([change.names for change in changes]))
    precision = np.result_type(np.complex64, *(change.factor for change in changes))
    rows = np.zeros((len(labels), len(changes[0].factor)), precision)
    for change in changes:
        rows[np.searchsorted(labels, change.names)] += change.columns.T
    return replace(changes[0], factor=rows.T, labels=labels, weight=1.0)


def of_form(budget: Iterable[Error], form: type[E]) -> list[E]:
    """The errors that are instances of that class."""
    return [error for error in budget if isinstance(error, form)]


def by_term(budget: Iterable[Error]) -> dict[Term, Budget]:
    """The errors of each variance component."""
    terms = defaultdict(list)
    for error in budget:
        terms[error.term].append(error)
    return terms


def summed_tables(errors: list[PixelError]) -> tuple[list[PixelError], list[PixelError]]:
    """Two short lists for independent pixel errors: one has their tables, and one their fills.

    Errors with proportional weights, as a visit's exposures have, need only one table.
    """
    tables: list[PixelError] = []
    fills: list[PixelError] = []
    for error in errors:
        _add_to(tables, error, "table", range(len(tables)))
        alike = [i for i, other in enumerate(fills) if other.fill_key == error.fill_key is not None]
        _add_to(fills, error, "copied", alike)
    return tables, [error for error in fills if error.copied.size]


def _add_to(sums: list[PixelError], error: PixelError, name: str, indices: Iterable[int]) -> None:
    """Add one array of the error to that of a sum whose weight is proportional, or start a sum."""
    for index in indices:
        total = sums[index]
        ratio = np.vdot(total.weight, error.weight) / (np.vdot(total.weight, total.weight) + 1e-300)
        scaled = ratio.real * total.weight
        if np.all(np.abs(error.weight - scaled) <= _PROPORTIONAL * np.abs(scaled)):
            added = getattr(total, name) + float(ratio.real) ** 2 * getattr(error, name)
            sums[index] = replace(total, **{name: added})
            return
    sums.append(error)


def stacked(values: Array) -> Array:
    """Complex (n, ...) values as real (2 n, ...) ones."""
    return np.concatenate([values.real, values.imag])
