"""The factor on each term's stated variance, and what its uncertainty does to a flux's."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kernel_stage.base import Array
from kernel_stage.noise._errors import Budget, Error
from kernel_stage.noise._term import Term

_SURE = 3.0  # standard errors by which an excess must stand out to be reported


@dataclass(frozen=True, eq=False)
class Variances:
    """The a of each fitted term and their covariance. Any other term stands as it was stated.

    `powers` holds, for a term of few modes, each one's posterior mean square over its variance.
    """

    terms: tuple[Term, ...] = ()
    logs: Array = field(default_factory=lambda: np.zeros(0))
    covariance: Array = field(default_factory=lambda: np.zeros((0, 0)))
    powers: dict[Term, Array] = field(default_factory=dict)

    def factor(self, term: Term) -> float:
        """On its stated variance."""
        return self._factors.get(term, term.prior.unfitted)

    def applied(self, budget: Iterable[Error]) -> Budget:
        """The errors at their fitted sizes."""
        return [error.scaled(factor) for error in budget if (factor := self.factor(error.term))]

    def spread(self, shares: Mapping[Term, Array]) -> Array:
        """The rms of ln v, for each variance v of which the terms have these shares s.

        Its square is s' H^-1 s + (sum_k s_k u_k)^2: the fit's error by Satterthwaite's (1946) rule,
        and the unevenness u. In the first, s leaves out a term's floor, which is known.
        """
        uneven = sum(share * term.unevenness for term, share in shares.items())
        return np.hypot(self._error(shares), uneven)

    def excess(self, shares: Mapping[Term, Array]) -> float:
        """The factor, at least 1, by which the random noise surely exceeds what the files state.

        Its square is those terms' part of v over their stated part, less three standard errors.
        """
        random = {term: np.mean(share) for term, share in shares.items() if term.is_random}
        random = {term: share / (sum(random.values()) + 1e-300) for term, share in random.items()}
        stated = sum(share / self.factor(term) for term, share in random.items())
        return math.exp(max(-math.log(stated or 1) - _SURE * float(self._error(random)), 0) / 2)

    def _error(self, shares: Mapping[Term, Array]) -> Array:
        none = 0 * next(iter(shares.values()), np.zeros(()))
        slopes = np.array([shares.get(t, none) / self.factor(t) for t in self.terms])
        slopes = slopes.reshape(len(self.terms), *none.shape).T * np.exp(self.logs)
        return np.sqrt(np.sum(slopes @ self.covariance * slopes, axis=-1).clip(0))

    @cached_property
    def _factors(self) -> dict[Term, float]:
        pairs = zip(self.terms, self.logs, strict=True)
        return {term: term.prior.floor + math.exp(log) for term, log in pairs}
