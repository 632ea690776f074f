"""The rival that a source is in one exposure alone, as after a slip of the guiding."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg

from kernel_stage.base import Array
from kernel_stage.detection._block import FLUX, offsets_of
from kernel_stage.detection.rivals._case import ARTEFACT, Case, Explanation, Kind
from kernel_stage.noise import Dataset, Measurement, Stack, divided, seen_by

_LEAST_LENGTH = 1.0  # sigmas: a dataset that could not show the source has no say


@dataclass(frozen=True, eq=False)
class Sightings:
    """A source's flux in each exposure of one band, over its flux in all, and their covariance."""

    members: list[Measurement]
    shares: Array
    covariance: Array

    def misfit(self, pattern: Array) -> float:
        """The least chi-square of a multiple of that pattern."""
        data, model = np.linalg.solve(self.covariance, np.c_[self.shares, pattern]).T
        return float(self.shares @ data - max(pattern @ data, 0) ** 2 / (pattern @ model))

    def shows(self, member: Measurement) -> bool:
        """Whether this exposure has the source by itself."""
        index = self.members.index(member)
        return bool(self.shares[index] > max(0.35, 3 * self.covariance[index, index] ** 0.5))


def sightings(case: Case) -> list[Sightings]:
    """For each band. Dithers that undo each other's aliasing mean nothing one by one."""
    bands: dict[int, list[tuple[list[Measurement], Array, Array]]] = {}
    for index, block in enumerate(case.problem.blocks):
        if not case.datasets[index].science.undoes_aliasing and (own := _in_dataset(case, index)):
            bands.setdefault(block.band, []).append(own)
    return [
        Sightings(
            [member for members, _, _ in own for member in members],
            np.concatenate([shares for _, shares, _ in own]),
            scipy.linalg.block_diag(*(covariance for _, _, covariance in own)),
        )
        for own in bands.values()
    ]


def _in_dataset(case: Case, index: int) -> tuple[list[Measurement], Array, Array] | None:
    comparison, block = case.problem.comparisons[index], case.problem.blocks[index]
    science, source = comparison.dataset.science, case.source
    change = comparison.faint_sources(offsets_of(source)[None])[:, 0] * source[FLUX + block.band]
    white = comparison.root @ comparison.observed(change * block.framing(case.sources))
    if white @ white < _LEAST_LENGTH**2:
        return None
    probe = comparison.observed.filters(white @ comparison.root / (white @ white))
    ratios = np.array([member.seen.ratio for member in science.members])
    deviations = (ratios - np.sum(science.weights * ratios, axis=0)) / comparison.expected
    shares = 1 + ((comparison.residual + deviations) @ probe.conj()).real
    own = np.zeros(len(ratios))
    for i, member in enumerate(science.members if len(ratios) > 1 else ()):
        errors = comparison.variances.applied(member.budget)
        own[i] = seen_by(
            probe[None], divided(errors, comparison.expected, comparison.observed.name)
        )
    common = max(1 / (white @ white) - np.abs(science.weights[:, 0]) ** 2 @ own, 0)
    return list(science.members), shares, np.diag(own) + common


class OneExposure:
    """The source's flux is F in one exposure and 0 in the others, against F in all."""

    kind = Kind(
        "one exposure", ARTEFACT, "exposure-spoilt", "a fault of one exposure", False, False
    )

    def explain(self, case: Case) -> Explanation | None:
        """The exposure that fits best. The others must show the source for it to be real."""
        if len(case.replaced) != 1 or sum(len(d.science.members) for d in case.datasets) < 2:
            return None
        bands = sightings(case)
        trials = []
        for band in (band for band in bands if len(band.members) > 1):
            steady = band.misfit(np.ones(len(band.members)))
            # Other filters may lack a real companion, but a fault cannot be in them too.
            elsewhere = sum(
                other.misfit(-np.ones(len(other.members)))
                - other.misfit(np.ones(len(other.members)))
                for other in bands
                if other is not band
            )
            for member, alone in zip(band.members, np.eye(len(band.members)), strict=True):
                trials.append((band.misfit(alone) - steady + elsewhere, member))
        if not trials:
            return None
        delta_chi2, member = min(trials, key=lambda trial: trial[0])
        mend = partial(_without, case.datasets, member)
        return Explanation(self.kind, delta_chi2, mend, {"filename": member.stamp.exposure.name})


def _without(datasets: list[Dataset], spoilt: Measurement) -> list[Dataset]:
    kept = []
    for dataset in datasets:
        science = dataset.science
        weights = science.weights.real[:, 0] * [m is not spoilt for m in science.members]
        if spoilt not in science.members:
            kept.append(dataset)
        elif weights.any():
            rest = Stack.sum(
                [Stack.of(member) for member in science.members], weights / weights.sum()
            )
            kept.append(replace(dataset, science=rest))
    return kept
