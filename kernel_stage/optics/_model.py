"""The discrete pupil model and its kernel (paper 2.1)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

from kernel_stage.base import Array
from kernel_stage.optics._cache import Arrays, Cache
from kernel_stage.optics._pupil import Pupil, raster, raster_axis_m

_RASTER = 512
_MIN_TRANSMISSION = 0.1
_OPEN = 0.8  # a binary cell counts if this much of it is clear, as in XARA, which the paper used
_MIN_REDUNDANCY = 0.01  # of the zero baseline's; fainter ones are mostly the window's leakage


@dataclass(frozen=True)
class Grid:
    """Grey cells on a hexagonal lattice, or the paper's open-or-shut cells on a square one."""

    pitch_m: float
    grey: bool = True

    @property
    def basis_m(self) -> Array:
        """The two lattice steps, as rows."""
        steps = [[0, 1], [math.sqrt(3) / 2, 0.5]] if self.grey else [[0, 1], [1, 0]]
        return self.pitch_m * np.array(steps, dtype=float)


@dataclass(frozen=True, eq=False)
class KernelModel:
    """m cells, the n baselines between them, and p combinations of those free of aberration."""

    cells_m: Array  # (m, 2)
    transmission: Array  # (m,)
    baselines_m: Array  # (n, 2), one of each opposite pair
    redundancy: Array  # (n,)
    transfer: Array  # (n, m): the paper's A, from pupil phase to Fourier phase
    known_kernel: Array | None = None

    @cached_property
    def kernel(self) -> Array:
        """(p, n): the paper's K, with orthonormal rows and K A = 0."""
        return _left_null_space(self.transfer) if self.known_kernel is None else self.known_kernel

    def has_kernels(self, count: int) -> bool:
        """Whether p is at least this. It is at least n - m, which often spares finding K."""
        return len(self.baselines_m) - len(self.cells_m) >= count or len(self.kernel) >= count

    def keeping(self, keep: Array) -> "KernelModel":
        """The model on some of its baselines, with the kernel that those still allow."""
        if keep.all():
            return self
        kept = self.baselines_m[keep], self.redundancy[keep], self.transfer[keep]
        return KernelModel(self.cells_m, self.transmission, *kept)


def kernel_model(pupil: Pupil, grid: Grid, cache: Cache) -> KernelModel:
    """The model of `pupil` on `grid`."""
    return KernelModel(**cache.get(_build, pupil, grid))


def _build(pupil: Pupil, grid: Grid) -> Arrays:
    steps, transmission = _cells(pupil, grid)
    baseline_steps, redundancy, transfer = _baselines(steps, transmission)
    keep = redundancy >= (_MIN_REDUNDANCY * np.sum(transmission**2) if grid.grey else 0)
    return {
        "cells_m": steps @ grid.basis_m,
        "transmission": transmission,
        "baselines_m": baseline_steps[keep] @ grid.basis_m,
        "redundancy": redundancy[keep],
        "transfer": transfer[keep],
        "known_kernel": _left_null_space(transfer[keep]),
    }


def _cells(pupil: Pupil, grid: Grid) -> tuple[Array, Array]:
    """Integer lattice steps of the open cells, and their transmissions."""
    reach = math.ceil(pupil.diameter_m / grid.pitch_m)
    steps = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    axis = raster_axis_m(pupil.diameter_m, _RASTER)
    image = raster(pupil, _RASTER)
    rows, columns = np.nonzero(image)
    _, owner = KDTree(steps @ grid.basis_m).query(np.c_[axis[columns], axis[rows]])
    area = np.bincount(owner, image[rows, columns], len(steps)) * (axis[1] - axis[0]) ** 2
    fraction = area / abs(np.linalg.det(grid.basis_m))
    if grid.grey:
        return steps[fraction >= _MIN_TRANSMISSION], fraction[fraction >= _MIN_TRANSMISSION]
    return steps[fraction >= _OPEN], np.ones(np.count_nonzero(fraction >= _OPEN))


def _baselines(steps: Array, transmission: Array) -> tuple[Array, Array, Array]:
    """Distinct baselines as integer steps, their redundancy, and the transfer matrix."""
    # Cells are in lexical order, so later minus earlier always lies in one half plane.
    first, second = np.triu_indices(len(steps), 1)
    distinct, row = np.unique(steps[second] - steps[first], axis=0, return_inverse=True)
    weight = transmission[first] * transmission[second]
    redundancy = np.bincount(row.ravel(), weight)
    transfer = np.zeros((len(distinct), len(steps)))
    np.add.at(transfer, (row.ravel(), first), weight)
    np.add.at(transfer, (row.ravel(), second), -weight)
    return distinct, redundancy, transfer / redundancy[:, None]


def _left_null_space(transfer: Array) -> Array:
    if len(transfer) == 0:
        return np.zeros((0, 0))
    # Any orthonormal basis would do, but the paper's diagonal drift depends on which it is.
    return np.ascontiguousarray(scipy.linalg.null_space(transfer.T, rcond=1e-10).T)
