"""Calibrated datasets as one whitened problem."""

from collections.abc import Sequence

import numpy as np

from kernel_stage.base import Array
from kernel_stage.detection._problem import Block, Problem
from kernel_stage.noise import Dataset, Errors, combine, joint_whitening


def build_problem(
    datasets: list[Dataset], corrections: Sequence[tuple[Array, Errors]] | None = None
) -> tuple[Problem, list[str]]:
    """The problem, and the filters that each have a flux of their own.

    A dataset's correction is kernel phases to subtract from it, and their errors.
    """
    corrections = corrections or [(np.zeros(()), Errors())] * len(datasets)
    calibrations = list(dict.fromkeys(dataset.calibration for dataset in datasets))
    roots, update = joint_whitening(
        [
            combine([(1.0, dataset.science.total()), (1.0, errors)])
            for dataset, (_, errors) in zip(datasets, corrections, strict=True)
        ],
        [combine((1.0, errors) for errors in c.budget.values()) for c in calibrations],
        [calibrations.index(dataset.calibration) for dataset in datasets],
        [len(dataset.kernel_phases) for dataset in datasets],
    )
    bands = list(dict.fromkeys(c.setup.instrument.band.name for c in calibrations))
    blocks, whitened = [], []
    for dataset, root, (phases, _) in zip(datasets, roots, corrections, strict=True):
        view, setup = dataset.science.phases.view, dataset.calibration.setup
        frequencies = view.geometry.sky_frequencies(view.frequencies_px)
        operator = setup.model.kernel.T @ root.T
        band = bands.index(setup.instrument.band.name)
        blocks.append(Block(frequencies, operator, setup.window, band))
        whitened.append(root @ (dataset.kernel_phases - phases))
    return Problem(tuple(blocks), (update,), update(np.concatenate(whitened))), bands
