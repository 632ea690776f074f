"""The least-squares fit that every rival with a formula for its visibility shares."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import ClassVar

import numpy as np
import scipy.optimize

from kernel_stage.base import Array
from kernel_stage.detection.rivals._case import Case, Explanation, Kind
from kernel_stage.noise import SIGNATURE, Change, Dataset, Speckle, free_directions

_PARAMETER_COST = 2.0  # Akaike's, for each beyond a point's three
_STEP = 1e-4  # of a parameter's scale
_MOST_EVALUATIONS = 25
_HOPELESS = 100.0  # in chi-square: no more is needed of a rival that is still this far behind
_FREED = 100.0  # sigmas, by which a removed fault's parameters are left free
_SHAPE_ERROR = 0.03  # of a removed fault, on each baseline: its formula is only a likeness
_POINT_ERROR = 0.02  # of T_B: what a wider family may gain from a point's own signature error


@dataclass(frozen=True, eq=False)
class Start:
    """Parameters with their bounds and usual steps, for one `variant` of a model."""

    values: Array
    low: Array
    high: Array
    scales: Array
    variant: int = 0

    @classmethod
    def of(cls, *rows: tuple[float, float, float, float], variant: int = 0) -> "Start":
        """From each parameter's value, bounds and step."""
        values, low, high, scales = np.array(rows, float).T
        return cls(np.clip(values, low, high), low, high, scales, variant)

    @property
    def stencil(self) -> Array:
        """No step, and then a small one in each parameter."""
        return _STEP * np.vstack([0 * self.scales, np.diag(self.scales)])


class Fitted(ABC):
    """A rival whose visibility is a formula of a few parameters."""

    kind: ClassVar[Kind]

    @abstractmethod
    def starts(self, case: Case) -> Iterable[Start]:
        """The one that promises most is refined."""

    @abstractmethod
    def visibility(self, case: Case, index: int, values: Array, variant: int) -> Array:
        """Of the whole sky in one comparison, `case.rest` included, about the star."""

    def details(self, case: Case, values: Array, variant: int) -> dict[str, float | str]:
        """What the product says of the fit."""
        return {}

    def structure(self, case: Case, index: int, values: Array) -> Array:
        """(n, k) changes of that visibility that the real thing may have, and the formula not."""
        return np.zeros((len(case.rest[index]), 0))

    def explain(self, case: Case) -> Explanation | None:
        """The best fit."""
        starts = list(self.starts(case))
        if not starts:
            return None
        fits = [(start, self._evaluator(case, start)) for start in starts]
        promise, start, local = min(
            ((_promise(*local(start.values), start), start, local) for start, local in fits),
            key=lambda fit: fit[0],
        )
        values, cost = start.values, promise
        if promise < case.cost + _HOPELESS + case.statistic / 2:
            fit = scipy.optimize.least_squares(
                lambda values: local(values)[0].copy(),
                start.values,
                lambda values: local(values)[1].T.copy(),
                (start.low, start.high),
                x_scale=start.scales,
                ftol=2e-4,
                max_nfev=_MOST_EVALUATIONS,
            )
            values, cost = fit.x, 2 * fit.cost
        cost += _PARAMETER_COST * max(len(values) - 3, 0)
        cost += _POINT_ERROR * case.statistic * self.kind.holds_a_point
        mend = partial(self._mended, case, values, start)
        details = self.details(case, values, start.variant)
        return Explanation(self.kind, float(cost - case.cost), mend, details)

    def _evaluator(self, case: Case, start: Start) -> Callable[[Array], tuple[Array, Array]]:
        """`_local`, once for a residual and its slopes. A joint whitening takes about as long for
        several vectors as for one."""
        once = lru_cache(1)(lambda values: self._local(case, np.array(values), start))
        return lambda values: once(tuple(values))

    def _models(self, case: Case, index: int, trials: Array, start: Start) -> Array:
        return np.array([self.visibility(case, index, values, start.variant) for values in trials])

    def _local(self, case: Case, values: Array, start: Start) -> tuple[Array, Array]:
        """The whitened residual and its (parameters, m) slopes.

        Differences are taken before the whitening, which has single precision.
        """
        residuals, blurs = [], []
        for index, comparison in enumerate(case.problem.comparisons):
            models = self._models(case, index, values + start.stencil, start)
            frames, blur = case.framed(index, models)
            residuals.append(_differenced(replace(comparison, model=models * frames).residual))
            blurs.append(blur)
        costs = _differenced(case.blur_cost(np.transpose(blurs)))
        white = np.c_[case.blind.whiten_relative(residuals), costs]
        return white[0], white[1:] / (_STEP * start.scales[:, None])

    def _mended(self, case: Case, values: Array, start: Start) -> list[Dataset]:
        """With the fault subtracted, and its parameters free."""
        datasets, steps = [], _STEP * start.scales
        lengths = np.linalg.norm(self._local(case, values, start)[1], axis=1)
        for index, comparison in enumerate(case.problem.comparisons):
            dataset, science = comparison.dataset, comparison.dataset.science
            models = self._models(case, index, values + start.stencil, start)
            model, moved = models[0], models[1:]
            reference = dataset.calibration.reference(comparison.observed.name)
            (frame,), _ = case.framed(index, model[None])
            unit = frame * reference.ratio / comparison.frame.multiplier
            fault = (model - 1 - case.rest[index]) * unit
            sizes = np.minimum(_FREED / (lengths + 1e-30), 3 * start.scales) / steps
            free = np.c_[(moved - model).T * sizes, self.structure(case, index, values)]
            errors = [
                Change(free, term=SIGNATURE, weight=unit),
                Speckle(term=SIGNATURE, weight=_SHAPE_ERROR * np.abs(fault)),
                *free_directions(science.view, comparison.frame),  # these hid the fault's profile
            ]
            mended = replace(
                science, ratio=science.ratio - fault, budget=[*science.budget, *errors]
            )
            datasets.append(replace(dataset, science=mended))
        return datasets


def _differenced(rows: Array) -> Array:
    """The first, and then what each of the others differs from it by."""
    return np.concatenate([rows[:1], rows[1:] - rows[0]])


def _promise(residual: Array, slopes: Array, start: Start) -> float:
    """The cost after one linear step, which is held to a few usual steps."""
    slopes = slopes * start.scales[:, None]
    damping = 0.02 * residual @ residual / len(slopes) * np.eye(len(slopes))
    pull = slopes @ residual
    return float(residual @ residual - pull @ np.linalg.solve(slopes @ slopes.T + damping, pull))
