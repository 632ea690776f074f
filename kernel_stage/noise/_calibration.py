"""Calibration by a library of exposures, and the datasets that result."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.optimize

from kernel_stage.base import Array, KernelPhaseError, Notice, Settings
from kernel_stage.extraction import Setup, Stamp
from kernel_stage.instruments import Effect
from kernel_stage.noise._context import slowly_changing
from kernel_stage.noise._effects import Errors, combine
from kernel_stage.noise._excess import excess_scatter
from kernel_stage.noise._measurement import RANDOM_TERMS, Measurement, measure, mode_context
from kernel_stage.noise._probes import flux_estimators, seen_by
from kernel_stage.noise._vetting import vet
from kernel_stage.noise._whitening import inverse_root

_PROJECTED = 1e3  # times a direction's own scatter


@dataclass(frozen=True, eq=False)
class Calibration:
    """The weighted mean of a mode's calibrators; zero, the model star's, if there are none."""

    setup: Setup
    members: tuple[Measurement, ...]
    weights: Array
    set_aside: tuple[Measurement, ...]
    kernel_phases: Array
    budget: dict[str, Errors]
    notices: tuple[Notice, ...]


@dataclass(frozen=True, eq=False)
class Dataset:
    """One science exposure, calibrated."""

    science: Measurement
    calibration: Calibration

    @property
    def kernel_phases(self) -> Array:
        """The paper's k."""
        return self.science.phases.kernel_phases - self.calibration.kernel_phases

    def term_covariance(self, name: str) -> Array:
        """One term of the budget, for target and calibrators together."""
        parts = [(1.0, self.science.budget), (-1.0, self.calibration.budget)]
        errors = combine((sign, budget.get(name, Errors())) for sign, budget in parts)
        return errors.covariance(len(self.kernel_phases))

    def share(self, name: str) -> float:
        """One term's share of the variance of a companion's flux."""
        return next(share for term, share, _ in self.summary[1] if term == name)

    @cached_property
    def summary(self) -> tuple[Array, list[tuple[str, float, float]]]:
        """The whole covariance, and each term's share of the variance of the companion flux and
        of the kernel phases."""
        names = list(self.science.budget | self.calibration.budget)
        terms = [self.term_covariance(name) for name in names]
        total = sum(terms[1:], terms[0])
        estimators = flux_estimators(self.calibration.setup, total)
        metric = estimators.T @ estimators / len(estimators)
        return total, [
            (name, float(np.vdot(metric, term)), float(np.trace(term) / np.trace(total)))
            for name, term in zip(names, terms, strict=True)
        ]


def calibrate(
    science: list[Stamp], calibrators: list[Stamp], setup: Setup, settings: Settings
) -> list[Dataset]:
    """The datasets of one mode."""
    mode = mode_context(setup, science[0], bool(calibrators), settings)
    targets = [measure(stamp, setup, mode, False) for stamp in science]
    library = [measure(stamp, setup, mode, True) for stamp in calibrators]
    members, notices = vet(library, setup, mode)
    weights = _weights(targets, members, setup)
    if len(members) > 1:
        scatter = _library_scatter(members)
        targets = [_with_scatter(target, scatter, False) for target in targets]
        members_in_budget = [_with_scatter(member, scatter, True) for member in members]
    else:
        members_in_budget = members
    budget = _mean_budget(members_in_budget, weights)
    if settings.kl_modes:
        budget["karhunen_loeve"] = _karhunen_loeve(members, settings.kl_modes, setup)
    phases = [member.phases.kernel_phases for member in members]
    calibration = Calibration(
        setup=setup,
        members=tuple(members),
        weights=weights,
        set_aside=tuple(m for m in library if m not in members),
        kernel_phases=weights @ np.reshape(phases, (len(members), len(setup.model.kernel))),
        budget=budget,
        notices=tuple(notices),
    )
    return [Dataset(target, calibration) for target in targets]


def _mean_budget(members: list[Measurement], weights: Array) -> dict[str, Errors]:
    names = dict.fromkeys(name for member in members for name in member.budget)
    return {
        name: combine(
            (float(weight), member.budget.get(name, Errors()))
            for weight, member in zip(weights, members, strict=True)
        )
        for name in names
    }


def _weights(targets: list[Measurement], members: list[Measurement], setup: Setup) -> Array:
    """Positive weights that minimise the predicted error of a companion's flux.

    They depend on the budget and not on the phases, so they cannot fit a companion away. They
    favour bright calibrators, and those that share the target's pixels and depth.
    """
    if len(members) < 2:
        return np.ones(len(members))
    target = combine((1 / len(targets), measurement.total()) for measurement in targets)
    totals = [member.total() for member in members]
    plain = combine([(1.0, target), *((-1 / len(totals), total) for total in totals)])
    estimators = flux_estimators(setup, plain.covariance(len(setup.model.kernel)))
    products = _inner_products([seen_by(estimators, errors) for errors in (target, *totals)])
    difference = np.c_[np.ones(len(members)), -np.eye(len(members))]
    root = np.linalg.cholesky(difference @ products @ difference.T).T
    # The least of w^T M w with w >= 0 and a sum of 1 is, up to a factor, this least-squares one.
    weights, _ = scipy.optimize.nnls(root, np.linalg.solve(root.T, np.ones(len(members))))
    return weights / weights.sum()


def _inner_products(errors_of: list[Errors]) -> Array:
    """The traces of all covariances and cross-covariances."""
    products = np.diag([np.trace(np.atleast_2d(errors.private)) for errors in errors_of])
    by_key = [{effect.shared_by: effect for effect in errors.shared} for errors in errors_of]
    for key in dict.fromkeys(key for effects in by_key for key in effects):
        users = [i for i, effects in enumerate(by_key) if key in effects]
        effects = [by_key[i][key] for i in users]
        labels = np.unique(np.concatenate([effect._names for effect in effects]))
        rows = np.zeros((len(users), len(labels), len(effects[0].factor)))
        for row, effect in zip(rows, effects, strict=True):
            row[np.searchsorted(labels, effect._names)] = effect.scale * effect.factor.T
        flat = rows.reshape(len(users), -1)
        products[np.ix_(users, users)] += flat @ flat.T
    return products


def _library_scatter(members: list[Measurement]) -> Array:
    """A factor of the scatter of one exposure that the budget does not predict."""
    count, size = len(members), len(members[0].phases.kernel_phases)
    totals = [member.total() for member in members]
    mean = combine((1 / count, total) for total in totals)
    # What all calibrators share does not show in their scatter.
    predicted = sum(total.covariance(size) for total in totals) / count - mean.covariance(size)
    predicted *= count / (count - 1)
    phases = np.array([member.phases.kernel_phases for member in members])
    excess = excess_scatter(phases - phases.mean(axis=0), predicted)
    if not excess.bulk_is_significant:
        return excess.factor
    values, vectors = np.linalg.eigh((excess.bulk - 1) * predicted)
    return np.hstack([excess.factor, vectors * np.sqrt(values.clip(0))])


def _with_scatter(measurement: Measurement, factor: Array, is_calibrator: bool) -> Measurement:
    name = f"scatter in {measurement.stamp.exposure.instrument.mode}"
    effects = slowly_changing(name, measurement.stamp, is_calibrator, factor, 1.0)
    return replace(
        measurement, budget=measurement.budget | {"calibrator_scatter": Errors.of(effects)}
    )


def _karhunen_loeve(members: list[Measurement], count: int, setup: Setup) -> Errors:
    """The calibrators' strongest modes of variation, made so noisy that whitening removes them."""
    if count >= len(members):
        raise KernelPhaseError(
            f"kl_modes={count} needs at least {count + 1} calibrators in {setup.instrument.mode}, "
            f"and there are {len(members)}. Lower it, or give more calibrators."
        )
    phases = np.array([member.phases.kernel_phases for member in members])
    deviations = phases - phases.mean(axis=0)
    random = combine((1.0, member.budget[name]) for member in members for name in RANDOM_TERMS)
    whitened = deviations @ inverse_root(random.covariance(phases.shape[1])).T
    mixing = np.linalg.svd(whitened, full_matrices=False)[0][:, :count]
    return Errors.of([Effect(deviations.T @ mixing, _PROJECTED / np.sqrt(len(members)))])
