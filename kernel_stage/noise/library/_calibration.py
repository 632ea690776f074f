"""Calibration by a library of exposures, and the datasets that result."""

from dataclasses import replace

import numpy as np

from kernel_stage.base import KernelPhaseError, Memo, Settings
from kernel_stage.extraction import Setup
from kernel_stage.noise._errors import Budget, Change
from kernel_stage.noise._term import Term
from kernel_stage.noise.algebra._whitening import inverse_root
from kernel_stage.noise.library._vetting import Yardstick, vet, without_plain_pairs
from kernel_stage.noise.library._weights import best_weights, matched
from kernel_stage.noise.reference._dataset import Calibration, Dataset
from kernel_stage.noise.reference._measurement import random_kernel_covariance
from kernel_stage.noise.reference._stack import Stack, measure_visit
from kernel_stage.noise.terms._context import Mode

_PROJECTED = 1e3  # times a direction's own scatter


def calibrate(setup: Setup, settings: Settings, memo: Memo | None = None) -> list[Dataset]:
    """The datasets of one mode."""
    mode = Mode(setup, settings, memo or Memo())
    targets = [measure_visit(visit, mode, False) for visit in setup.science]
    library = [measure_visit(visit, mode, True) for visit in setup.calibrators]
    kept, notices = without_plain_pairs(library, targets)
    yardstick = Yardstick.of(kept, mode) if len(kept) > 1 else None
    groups = [(targets, kept)]
    if yardstick:
        kept, suspicions = vet(kept, yardstick)
        notices += suspicions
        groups = [(targets, kept)] if settings.kl_modes else matched(targets, kept, yardstick)
    aside = tuple(m for stack in library if stack not in kept for m in stack.members)
    datasets: dict[Stack, Dataset] = {}
    for own, theirs in groups:
        calibration = _calibration(theirs, own, mode, yardstick)
        calibration = replace(calibration, set_aside=aside, notices=tuple(notices))
        datasets |= {target: Dataset(target, calibration) for target in own}
    return [datasets[target] for target in targets]


def _calibration(
    library: list[Stack], targets: list[Stack], mode: Mode, yardstick: Yardstick | None
) -> Calibration:
    weights, learnt = np.ones(len(library)), []
    if yardstick:
        weights = best_weights(targets, library, yardstick)
    if mode.settings.kl_modes:
        learnt += _karhunen_loeve(library, mode)
    if not library:
        return Calibration(mode)
    mean = Stack.sum(library, weights)
    return Calibration(
        mode,
        mean=replace(mean, budget=mean.budget + learnt),
        blend_for=targets[0],
        weights=tuple(
            (member, float(weight * own.real.mean()))
            for stack, weight in zip(library, weights, strict=True)
            for member, own in zip(stack.members, stack.weights, strict=True)
        ),
    )


def _karhunen_loeve(library: list[Stack], mode: Mode) -> Budget:
    """The calibrators' strongest modes of variation, made so noisy that whitening removes them."""
    count, setup = mode.settings.kl_modes, mode.setup
    if count >= len(library):
        raise KernelPhaseError(
            f"kl_modes={count} needs at least {count + 1} calibrators in {setup.instrument.mode}, "
            f"and there are {len(library)}. Lower it, or give more calibrators."
        )
    deviations = np.log([stack.ratio for stack in library])
    deviations -= deviations.mean(axis=0)
    random = np.sum([random_kernel_covariance(stack.members[0]) for stack in library], axis=0)
    whitened = deviations.imag @ (inverse_root(random) @ setup.kernel).T
    factor = deviations.T @ np.linalg.svd(whitened, full_matrices=False)[0][:, :count]
    weight, key = _PROJECTED / len(library) ** 0.5, ("karhunen_loeve", setup.instrument.mode)
    return [
        Change(factor, term=Term("karhunen_loeve"), weight=weight, relative=True, shared_by=key)
    ]
