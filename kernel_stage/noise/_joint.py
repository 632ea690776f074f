"""The whitening of comparisons that share errors."""

from dataclasses import replace

import numpy as np

from kernel_stage.base import Array
from kernel_stage.instruments import Effect
from kernel_stage.noise._budget import Budget, Change, Speckle, merged, of_form, weighted
from kernel_stage.noise._comparison import Comparison
from kernel_stage.noise._effects import Errors
from kernel_stage.noise._whitening import Update, joint_whitening

_UNLIKE = 2.0  # a ratio of wavelengths


def whiten_together(comparisons: list[Comparison]) -> tuple[list[Array], Update]:
    """Each one's own whitening matrix, and the update for all that they share."""
    if len(comparisons) == 1:
        (only,) = comparisons
        return [only.root], Update.for_noise(np.zeros((len(only.root), 0)))
    wavelengths_m = [c.dataset.mode.setup.instrument.band.mean_m for c in comparisons]
    if max(wavelengths_m) > _UNLIKE * min(wavelengths_m):
        comparisons = [
            _with_own_drift(c, w > np.sqrt(max(wavelengths_m) * min(wavelengths_m)))
            for c, w in zip(comparisons, wavelengths_m, strict=True)
        ]
    firsts = {c.dataset.calibration: c for c in reversed(comparisons)}
    calibrations = list(firsts)
    return joint_whitening(
        [_errors(c, c.science + weighted(_keyed(c.calibrators), -1)) for c in comparisons],
        [_errors(c, [e for e in c.calibrators if e.shared_by is None]) for c in firsts.values()],
        [calibrations.index(c.dataset.calibration) for c in comparisons],
        [len(c.covariance) for c in comparisons],
        [c.root_of for c in comparisons],
    )


def _with_own_drift(comparison: Comparison, is_red: bool) -> Comparison:
    """Far-apart filters see one drift's speckles at different places, so they do not share them."""
    science = [
        replace(e, shared_by=(e.shared_by, is_red)) if e.term == "drift" and e.shared_by else e
        for e in comparison.science
    ]
    return replace(comparison, science=science)


def _keyed(budget: Budget) -> Budget:
    return [error for error in budget if error.shared_by is not None]


def _errors(comparison: Comparison, budget: Budget) -> Errors:
    """Errors of single baselines count as each comparison's own."""
    budget = merged(budget)
    private = [e for e in budget if e.shared_by is None or isinstance(e, Speckle)]
    shared = [
        Effect(comparison.observed(change.columns), 1.0, change.shared_by, change.labels)
        for change in of_form(_keyed(budget), Change)
        if change.factor.size
    ]
    return Errors(comparison.covariance_of(private), tuple(shared))
