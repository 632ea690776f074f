"""Every term's variance from one marginal likelihood (restricted maximum likelihood).

The residual r, which is the data less the fitted sources, is Gaussian with the covariance

    C(a) = C_0 + sum_k (b_k + exp(a_k)) C_k,

where b_k is the floor of term k's prior. C_0 holds the terms without a spread, and very large
errors along the flux, the centre, the blur and every parameter of the sources. Those are thereby
free, and this is Patterson and Thompson's (1971) likelihood of what they leave. With the terms'
priors a ~ N(m, S), the estimate maximises

    L(a) = -[ln det C + r' P r + (a - m)' S^-1 (a - m)] / 2,    P = C^-1.

Write D_k for exp(a_k) C_k. The gradient and the Fisher information are

    g_k  = [r' P D_k P r - tr(P D_k)] / 2 - [S^-1 (a - m)]_k,
    H_kl = tr(P D_k P D_l) / 2 + [S^-1]_kl.

The gradient is exact. The trace in H is the mean of (D_k P z)' P (D_l P z) over a few fixed draws
z ~ N(0, C): the average information of Gilmour et al. (1995), with draws in the place of the data.
At the maximum, H^-1 is the covariance of a.

A variance may have to change a thousandfold, where Newton's step in a is poor. But the data's part
of g is linear in the variances, up to its weights. For relative changes x = exp(d) - 1 it becomes

    g_k(d) = (1 + x_k) (g - F x)_k / (1 + e_k)^2,    e_k = 2 (F x)_k / tr(P D_k),

with F the data's part of H; e_k is the change of the whole variance in term k's modes. Each step
solves that, with the exact prior, before C is factorised again.

The posterior of d is far from Gaussian where a term is small: its prior allows a hundredfold rise,
and the data forbid it. So E[exp(d)] is integrated, with the chi-square likelihood of modes in which
term k has the share c = 2 F_kk / tr(P D_k). With y = c x / (1 + c x), its logarithm is

    g_k y / c + F_kk [ln(1 - y) + y] / c^2,

times the part of F_kk that is left when the other terms are free.

The data may come in blocks whose correlations are neglected. Each block's own likelihood is exact,
so the estimate stays unbiased.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add

import numpy as np
import scipy.linalg
from scipy import special
from scipy.linalg import blas, lapack

from kernel_stage.base import Array
from kernel_stage.noise._term import Term
from kernel_stage.noise.algebra._whitening import inverted, through
from kernel_stage.noise.variances._variances import Variances

_DRAWS = 8  # they give a term of one mode its error to a quarter, and a larger one's better
_SETTLED = 0.3  # in L: under one standard error in all terms together
# A step that promises less is the last, and is taken untried. Stopping before it would leave some
# of a companion in the variances that first absorbed it.
_TRUSTED = 1.0
_MOST_STEPS = 25
_STEP_RANGE = (-3.0, 5.0)  # of a
_INNER_STEPS, _INNER_STEP = 30, 0.5


@dataclass(frozen=True, eq=False)
class VarianceBlock:
    """(n,) residuals, their C_0, and each C_k as an (n, n) matrix or as an (n, r) factor."""

    residual: Array
    known: Array
    matrices: dict[Term, Array] = field(default_factory=dict)
    factors: dict[Term, Array] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Local:
    """A block's share of L, g, F and each tr(P D_k) / 2, and the posterior mean square of each
    factor's amplitudes."""

    value: float
    gradient: Array
    information: Array
    traces: Array
    powers: dict[Term, Array]

    def __add__(self, other: "_Local") -> "_Local":
        return _Local(
            self.value + other.value,
            self.gradient + other.gradient,
            self.information + other.information,
            self.traces + other.traces,
            self.powers | other.powers,
        )

    def after(self, step: Array) -> "_Local":
        """With g(d), and with each D_k as P then weighs it: times (1 + x_k) / (1 + e_k)."""
        changes = self.information @ np.expm1(step)
        total = np.maximum(1 + changes / (self.traces + 1e-300), np.exp(_STEP_RANGE[0]))
        weights = np.exp(step) / total
        return replace(
            self,
            gradient=weights / total * (self.gradient - changes),
            information=np.outer(weights, weights) * self.information,
            traces=weights * self.traces,
        )


def maximise(blocks: Sequence[VarianceBlock], start: Variances | None = None) -> Variances:
    """The estimate, from the priors' medians or from an earlier one."""
    terms = tuple(dict.fromkeys(t for b in blocks for t in (*b.matrices, *b.factors)))
    if not terms:
        return Variances()
    mean, prior = np.log([term.prior.median for term in terms]), prior_covariance(terms)
    precision = np.linalg.inv(prior)
    earlier = dict(zip(start.terms, start.logs, strict=True)) if start else {}
    logs = np.array([earlier.get(term, usual) for term, usual in zip(terms, mean, strict=True)])
    trial, highest, step, has_converged = logs, -np.inf, np.zeros(len(terms)), True
    for _ in range(_MOST_STEPS):
        local = reduce(add, (_local(block, terms, trial) for block in blocks))
        value = local.value - (trial - mean) @ precision @ (trial - mean) / 2
        gain, step = value - highest, step / 3
        if gain > 0:
            best, logs, highest = local, trial, value
            step, promise = _step(local, logs - mean, precision)
        if promise < _TRUSTED:
            best, logs = best.after(step), logs + step
            break
        if abs(gain) < _SETTLED:
            break
        trial = logs + step
    else:
        has_converged = False
    covariance = np.linalg.inv(best.information + precision)
    means = _means(best, covariance.diagonal(), prior.diagonal())
    return Variances(terms, logs, covariance, means, best.powers, has_converged)


def _step(local: _Local, excess: Array, precision: Array) -> tuple[Array, float]:
    """The d at which g(d) balances the prior, and the gain in L that it promises. A long
    step is always worth trying: a term that starts far too small has hardly any gradient."""
    step, start = np.zeros(len(excess)), local.gradient - precision @ excess
    for _ in range(_INNER_STEPS):
        there = local.after(step)
        gradient = there.gradient - precision @ (excess + step)
        move = np.linalg.solve(there.information + precision, gradient)
        move = np.clip(step + move / 2, *_STEP_RANGE) - step
        step += move * min(_INNER_STEP / (np.abs(move).max() + 1e-300), 1)
        if np.abs(move).max() < 0.01:
            break
    return step, float(max(start @ step / 2, np.abs(step).max() - 1))


def _means(local: _Local, variance: Array, prior_variance: Array) -> Array:
    """E[exp(d)] of each term, for its posterior `variance` of d."""
    own, gradient = local.information.diagonal() + 1e-300, local.gradient
    seen = np.clip(1 / variance - 1 / prior_variance, 0, own)
    d = np.outer(np.linspace(-5, 5, 101), variance**0.5)
    share = np.clip(own / (np.abs(local.traces) + 1e-300), 1e-6, 1)
    y = 1 - 1 / (1 + share * np.expm1(d))
    data = gradient * (y / share - d) + own * (np.log1p(-y) + y) / share**2
    chances = special.softmax(seen / own * data - (1 / variance - seen) * d**2 / 2, axis=0)
    return np.sum(chances * np.exp(d), axis=0)


def prior_covariance(terms: Sequence[Term]) -> Array:
    """S."""
    names = sorted({name for term in terms for name, _ in term.prior.ties})
    loads = np.array([[dict(t.prior.ties).get(name, 0.0) for name in names] for t in terms])
    return np.diag([term.prior.spread**2 for term in terms]) + loads @ loads.T


def _local(block: VarianceBlock, terms: tuple[Term, ...], logs: Array) -> _Local:
    """At these values of a. The sums over C_k come first, and each exp(a_k) multiplies them."""
    floors = np.array([term.prior.floor for term in terms])
    factors = dict(zip(terms, floors + np.exp(logs), strict=True))
    root = scipy.linalg.cholesky(_total(block, factors).T, True, True, check_finite=False)
    half_log_det, whitening = np.log(root.diagonal()).sum(), inverted(root)
    draws = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, len(root)))
    white = np.vstack([whitening @ block.residual, draws])
    pulls = white @ whitening  # P r, and then each P z
    triangle = lapack.dlauum(whitening, lower=1)[0].T  # of P
    np.einsum("ii->i", triangle)[:] /= 2

    slopes, moved, powers = np.zeros(len(terms)), np.zeros((len(terms), *draws.shape)), {}
    for index, term in enumerate(terms):
        if term in block.matrices:
            images = pulls @ block.matrices[term]
            slopes[index] = images[0] @ pulls[0] - 2 * np.vdot(triangle, block.matrices[term])
            moved[index] = images[1:]
        elif term in block.factors:
            modes = block.factors[term]
            along, seen = pulls @ modes, through(whitening, modes.T.copy())
            excess = along[0] ** 2 - np.einsum("rn,rn->r", seen, seen)
            slopes[index], moved[index] = excess.sum(), along[1:] @ modes.T
            powers[term] = factors[term] * (1 + factors[term] * excess)
    moved = through(whitening, moved.reshape(-1, len(root))).reshape(len(terms), -1)
    moved *= np.exp(logs)[:, None]
    information, traces = (moved @ other / (2 * _DRAWS) for other in (moved.T, draws.ravel()))
    value = float(-half_log_det - white[0] @ white[0] / 2)
    return _Local(value, np.exp(logs) * slopes / 2, information, traces, powers)


def _total(block: VarianceBlock, factors: dict[Term, float]) -> Array:
    """The block's (n, n) C, with these factors on its terms."""
    scaled = [modes.T * factors[term] ** 0.5 for term, modes in block.factors.items()]
    rows = np.vstack([np.zeros((0, len(block.known))), *scaled])
    total = block.known + rows.T @ rows
    for term, matrix in block.matrices.items():
        blas.daxpy(matrix.ravel(), total.ravel(), a=factors[term])
    return total
