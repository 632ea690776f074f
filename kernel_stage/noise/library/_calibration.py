"""Calibration by a library of exposures, and the datasets that result."""

from dataclasses import replace

import numpy as np

from kernel_stage.base import KernelPhaseError
from kernel_stage.noise._errors import Budget, Change
from kernel_stage.noise._term import Term
from kernel_stage.noise.algebra._whitening import inverse_root
from kernel_stage.noise.library._library import Library, Yardstick
from kernel_stage.noise.library._weights import best_weights, matched
from kernel_stage.noise.reference._dataset import Calibration, Dataset
from kernel_stage.noise.reference._measurement import random_kernel_covariance
from kernel_stage.noise.reference._stack import Stack
from kernel_stage.noise.terms._context import Mode

_PROJECTED = 1e3  # times a direction's own scatter


def calibrated(targets: list[Stack], library: Library) -> list[Dataset]:
    """The datasets of one mode's visits."""
    mode, yardstick, groups = library.mode, library.yardstick, [(targets, library.trusted)]
    if yardstick and not mode.settings.kl_modes:
        groups = matched(targets, library.trusted, yardstick)
    datasets: dict[Stack, Dataset] = {}
    for own, theirs in groups:
        calibration = _calibration(theirs, own, mode, yardstick)
        calibration = replace(calibration, set_aside=library.set_aside, notices=library.notices)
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
