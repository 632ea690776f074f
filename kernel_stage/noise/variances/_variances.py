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

    def spread(self, shares: Mapping[Term, float]) -> float:
        """The rms of ln v, for a variance v of which each term has this share s.

        Its square is s' H^-1 s + (sum_k s_k u_k)^2: the fit's error by Satterthwaite's (1946) rule,
        and the unevenness u. In the first, s leaves out a term's floor, which is known.
        """
        uneven = sum(share * term.unevenness for term, share in shares.items())
        return math.hypot(self._error(shares), uneven)

    def excess(self, shares: Mapping[Term, float]) -> float:
        """The factor, at least 1, by which terms that the files state surely raise that error.

        Its square is v over what it would be with them as stated, less three standard errors.
        """
        stated = {term: share for term, share in shares.items() if term.is_stated and share}
        added = sum(s * (1 - t.prior.unfitted / self.factor(t)) for t, s in stated.items())
        log_ratio = -math.log(max(1 - added, 1e-12)) - _SURE * self._error(stated)
        return math.exp(max(log_ratio, 0) / 2)

    def _error(self, shares: Mapping[Term, float]) -> float:
        slopes = np.array([shares.get(t, 0.0) / self.factor(t) for t in self.terms])
        slopes *= np.exp(self.logs)
        return math.sqrt(max(slopes @ self.covariance @ slopes, 0))

    @cached_property
    def _factors(self) -> dict[Term, float]:
        pairs = zip(self.terms, self.logs, strict=True)
        return {term: term.prior.floor + math.exp(log) for term, log in pairs}
