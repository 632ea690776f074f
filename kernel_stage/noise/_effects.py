"""Errors of the observables themselves, as whitening takes them, and the algebra on them."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from kernel_stage.base import Array
from kernel_stage.instruments import Effect


@dataclass(frozen=True, eq=False)
class Errors:
    """Effects summed: a covariance that nothing else shares, and one effect for each shared key."""

    private: Array | float = 0.0
    shared: tuple[Effect, ...] = ()

    @classmethod
    def of(cls, effects: Iterable[Effect]) -> "Errors":
        """The sum of one exposure's effects."""
        listed = [effect for effect in effects if effect.scale != 0 and effect.factor.size]
        private = _outer(effect for effect in listed if effect.shared_by is None)
        shared = tuple(effect for effect in listed if effect.shared_by is not None)
        return combine([(1.0, cls(private, shared))])

    def covariance(self, size: int) -> Array:
        """The whole (size, size) covariance."""
        return np.zeros((size, size)) + self.private + _outer(self.shared)


def combine(weighted: Iterable[tuple[float, Errors]]) -> Errors:
    """The errors of a weighted sum of exposures, in which shared effects add or cancel."""
    private: Array | float = 0.0
    by_key: dict[Hashable, list[Effect]] = defaultdict(list)
    for weight, errors in weighted:
        private = private + weight**2 * errors.private
        for effect in errors.shared:
            by_key[effect.shared_by].append(replace(effect, scale=weight * effect.scale))
    return Errors(private, tuple(_added(effects) for effects in by_key.values()))


def _added(effects: list[Effect]) -> Effect:
    first = effects[0]
    if all(e.factor is first.factor and e.labels is first.labels for e in effects):
        return replace(first, scale=sum(effect.scale for effect in effects))
    labels = np.unique(np.concatenate([effect._names for effect in effects]))
    rows = np.zeros((len(labels), len(first.factor)))
    for effect in effects:
        rows[np.searchsorted(labels, effect._names)] += effect.scale * effect.factor.T
    return Effect(rows.T, 1.0, first.shared_by, labels)


def _outer(effects: Iterable[Effect]) -> Array | float:
    """Their summed covariance, with one product for each distinct factor."""
    power: dict[int, float] = defaultdict(float)
    factors = {}
    for effect in effects:
        power[id(effect.factor)] += effect.scale**2
        factors[id(effect.factor)] = np.asarray(effect.factor, float)
    return sum((power[key] * (factor @ factor.T) for key, factor in factors.items()), 0.0)
