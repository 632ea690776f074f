"""The paper's data: calibrated kernel phases and their covariance."""

from dataclasses import dataclass

import numpy as np

from kernel_stage.base import Array
from kernel_stage.noise._budget import KERNEL_PHASES, Change, merged
from kernel_stage.noise._compare import compare
from kernel_stage.noise._comparison import Comparison
from kernel_stage.noise._covariance import IMAGINARY, covariances, kernel_rows
from kernel_stage.noise._dataset import Dataset
from kernel_stage.noise._drift import Wavefront
from kernel_stage.noise._plugin_terms import is_of_kernel_alone
from kernel_stage.noise._whitening import inverse_root


@dataclass(frozen=True, eq=False)
class KernelPhaseData:
    """The paper's k and its covariance, with the comparison that they come from."""

    comparison: Comparison

    @property
    def values(self) -> Array:
        """(p,) in radians."""
        return self.comparison.observed(self.comparison.residual)

    def term_covariance(self, term: str) -> Array:
        """One term of the budget, for target and calibrators together."""
        return self.comparison.covariance_of(self.comparison.terms.get(term, []))

    def variance_shares(self) -> dict[str, float]:
        """Each term's share of the summed variance of the kernel phases."""
        kernel, traces = self.comparison.dataset.mode.setup.kernel.astype(np.float32), {}
        projector, ones = (kernel.T @ kernel).astype(float), np.ones(kernel.shape[1])
        for term, budget in self.comparison.terms.items():
            budget = merged(budget)
            traces[term] = np.sum(kernel_rows(budget, kernel).astype(float) ** 2)
            if others := [error for error in budget if not isinstance(error, Change)]:
                traces[term] += np.vdot(projector, covariances(others, ones, IMAGINARY)[0])
        return {term: float(trace / sum(traces.values())) for term, trace in traces.items()}


def kernel_phase_data(dataset: Dataset, wavefront: Wavefront | None = None) -> KernelPhaseData:
    """With no source taken out. The drift is measured, or assumed, unless it is given."""
    return KernelPhaseData(compare(dataset, KERNEL_PHASES, None, wavefront))


def unlifted_share(dataset: Dataset) -> dict[str, float]:
    """For each plugin's term that is known for kernel phases alone, the largest share that it has
    of the variance of a companion's flux."""
    budget = [*dataset.science.budget, *dataset.calibration.reference(KERNEL_PHASES).budget]
    terms = {error.term for error in budget if is_of_kernel_alone(error)}
    if not terms:
        return {}
    data, setup = kernel_phase_data(dataset), dataset.mode.setup
    axis_mas = np.arange(-setup.reach_mas, setup.reach_mas, setup.instrument.resolution_mas / 2)
    offsets_mas = np.stack(np.meshgrid(axis_mas, axis_mas[axis_mas > 0]), -1).reshape(-1, 2)
    signatures = data.comparison.observed(data.comparison.faint_sources(offsets_mas))

    def information(errors: Array) -> Array:
        return np.sum((inverse_root(errors) @ signatures) ** 2, axis=0)

    total = data.comparison.covariance
    return {
        term: float(
            np.max(1 - information(total) / information(total - data.term_covariance(term)))
        )
        for term in sorted(terms)
    }
