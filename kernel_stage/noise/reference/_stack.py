"""Exposures of one mode summed with a weight on each baseline: a visit, or a library's mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kernel_stage.base import Array
from kernel_stage.extraction import View, Visit
from kernel_stage.noise._errors import Budget, Change, weighted
from kernel_stage.noise._term import Term
from kernel_stage.noise.reference._measurement import Measurement, measure
from kernel_stage.noise.terms._context import Mode

_DITHERS = Term("dithers")


@dataclass(frozen=True, eq=False)
class Stack:
    """`ratio` is the visibility over the model star's, and `budget` holds its errors."""

    members: tuple[Measurement, ...]
    weights: Array  # (members, n)
    ratio: Array
    budget: Budget

    @classmethod
    def of(cls, measurement: Measurement) -> "Stack":
        """One exposure."""
        ratio = measurement.seen.ratio
        return cls((measurement,), np.ones((1, len(ratio))), ratio, measurement.budget)

    @classmethod
    def sum(cls, stacks: Sequence["Stack"], weights: Array) -> "Stack":
        """With a weight for each stack, or for each stack and baseline."""
        pairs = [pair for pair in zip(stacks, weights, strict=True) if np.any(pair[1])]
        return cls(
            tuple(member for stack, _ in pairs for member in stack.members),
            np.concatenate([stack.weights * weight for stack, weight in pairs]),
            np.sum([stack.ratio * weight for stack, weight in pairs], axis=0),
            [error for stack, weight in pairs for error in weighted(stack.budget, weight)],
        )

    @property
    def view(self) -> View:
        """The first member's. The members of a visit share their frequencies on the sky."""
        return self.members[0].seen.view

    @property
    def undoes_aliasing(self) -> bool:
        """Whether the members mean nothing one by one."""
        return bool(np.abs(self.weights - self.weights[:, :1]).max() > 1e-3)

    @cached_property
    def sigma(self) -> Array:
        """(n,) the noise of either part of the ratio."""
        return np.linalg.norm(np.abs(self.weights) * [m.sigma for m in self.members], axis=0)

    @cached_property
    def floor(self) -> Array:
        """(n,) the variance that the ratio would have if all pixels were dark."""
        return np.sum(np.abs(self.weights) ** 2 * [m.floor for m in self.members], axis=0)

    @cached_property
    def signal_to_noise(self) -> float:
        """Of all baselines together."""
        return float(np.linalg.norm(1 / self.sigma))

    def drawn(self, offsets_mas: Array, fluxes: Array, primary: float) -> Array:
        """The ratio of model stars at (k, 2) offsets east and north, on the members' own pixels.

        It is in units of the first star, which has the `primary` share of the stamps' fitted flux.
        """
        ratios = []
        for view in (member.seen.view for member in self.members):
            offsets_px = offsets_mas @ np.linalg.inv(view.geometry.pixel_to_sky_mas).T
            drawn = fluxes @ view.model_visibilities(offsets_px) / view.unaliased
            ratios.append(drawn - view.aliased / primary)
        return np.sum(self.weights * ratios, axis=0)


def measure_visit(visit: Visit, mode: Mode, is_calibrator: bool) -> Stack:
    """Its stamps measured and summed."""
    members = [measure(stamp, mode, is_calibrator) for stamp in visit.stamps]
    if visit.place_errors is not None and not mode.setup.instrument.fully_sampled:
        members = [
            replace(member, budget=member.budget + _placing(member, errors))
            for member, errors in zip(members, visit.place_errors, strict=True)
        ]
    return Stack.sum([Stack.of(member) for member in members], visit.weights)


def _placing(member: Measurement, errors: Array) -> Budget:
    """A wrong place or flux lets aliased light through."""
    view, step_px = member.seen.view, 0.01
    star, *moved = view.model_visibilities(np.array([[0, 0], [step_px, 0], [0, step_px]]))
    slopes = np.array([*(moved - star) / step_px, star]) / view.unaliased
    return [Change(slopes.T * errors, term=_DITHERS)]
