"""The rivals that a source is in one exposure or integration alone, as after a slip."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg

from kernel_stage.base import Array
from kernel_stage.detection._block import FLUX, offsets_of
from kernel_stage.detection.rivals._case import ARTEFACT, Case, Explanation, Kind
from kernel_stage.extraction import extract
from kernel_stage.noise import ALL, Dataset, Measurement, Stack, divided, seen_by, weighted

_LEAST_LENGTH = 1.0  # sigmas: a dataset that could not show the source has no say
_FEW = 30  # integrations: the scatter of more puts such a fault into the budget by itself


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


def _probe(case: Case, index: int) -> tuple[Array, float] | None:
    """A filter on one comparison's relative changes that gives the source 1, and its variance."""
    comparison, block = case.problem.comparisons[index], case.problem.blocks[index]
    flux = case.source[FLUX + block.band]
    change = flux * comparison.faint_sources(offsets_of(case.source)[None])[:, 0]
    white = comparison.root @ comparison.observed(change * block.framing(case.sources))
    if (power := float(white @ white)) < _LEAST_LENGTH**2:
        return None
    return comparison.observed.filters(white @ comparison.root / power), 1 / power


def _in_dataset(case: Case, index: int) -> tuple[list[Measurement], Array, Array] | None:
    if not (seen := _probe(case, index)):
        return None
    (probe, variance), comparison = seen, case.problem.comparisons[index]
    science = comparison.dataset.science
    ratios = np.array([member.seen.ratio for member in science.members])
    deviations = (ratios - np.sum(science.weights * ratios, axis=0)) / comparison.expected
    shares = 1 + ((comparison.residual + deviations) @ probe.conj()).real
    own = np.zeros(len(ratios))
    for i, member in enumerate(science.members if len(ratios) > 1 else ()):
        errors = comparison.variances.applied(member.budget)
        own[i] = seen_by(
            probe[None], divided(errors, comparison.expected, comparison.observed.name)
        )
    common = max(variance - np.abs(science.weights[:, 0]) ** 2 @ own, 0)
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


class OneIntegration:
    """In a cube of k, the source's flux is k F in one integration and 0 in the others.

    The integrations' differences from their mean tell that from F in all, and hold nothing but
    their random noise.
    """

    kind = Kind(
        "one integration", ARTEFACT, "exposure-spoilt", "a fault of one integration", False, False
    )

    def explain(self, case: Case) -> Explanation | None:
        """The integration that fits best."""
        trials = []
        for index, dataset in enumerate(case.datasets if len(case.replaced) == 1 else ()):
            cubes = [m for m in dataset.science.members if 1 < len(m.stamp.frames) <= _FEW]
            if cubes and (seen := _probe(case, index)):
                trials += [self._within(case, index, member, seen[0]) for member in cubes]
        return min(trials, key=lambda trial: trial.delta_chi2, default=None)

    def _within(self, case: Case, index: int, member: Measurement, probe: Array) -> Explanation:
        comparison, count = case.problem.comparisons[index], len(member.stamp.frames)
        science = comparison.dataset.science
        weight = science.weights[science.members.index(member)]
        deviations = extract(member.stamp, member.seen.view.setup)[2]
        shares = (
            deviations * (member.seen.ratio * weight / comparison.expected) @ probe.conj()
        ).real
        random = weighted((e for e in member.budget if e.term.is_random), weight)
        errors = divided(comparison.variances.applied(random), comparison.expected, ALL)
        # For the pattern p = k e_j - 1, this is |s - p|^2 - |s|^2 over one integration's variance.
        worst = int(shares.argmax())
        delta_chi2 = (count - 1 - 2 * shares[worst]) / seen_by(probe[None], errors)
        mend = partial(_without_frame, case.datasets, member, worst, deviations[worst])
        details: dict[str, float | str] = {"filename": member.stamp.exposure.name}
        details["integration"] = int(member.stamp.kept[worst])
        return Explanation(self.kind, float(delta_chi2), mend, details)


def _without_frame(
    datasets: list[Dataset], spoilt: Measurement, frame: int, deviation: Array
) -> list[Dataset]:
    """The mean of the other k - 1, whose random variance is larger by 1 / (k - 1) of itself."""
    stamp, seen, share = spoilt.stamp, spoilt.seen, 1 / (len(spoilt.stamp.frames) - 1)
    frames, kept, phases = (
        np.delete(each, frame, axis=0)
        for each in (stamp.frames, stamp.kept, seen.frame_kernel_phases)
    )
    added = [error.scaled(share) for error in spoilt.budget if error.term.is_random]
    member = replace(
        spoilt,
        stamp=replace(stamp, frames=frames, kept=kept, image=frames.mean(axis=0, dtype=float)),
        seen=replace(
            seen, values=seen.values * (1 - share * deviation), frame_kernel_phases=phases
        ),
        budget=[*spoilt.budget, *added],
    )

    def mended(science: Stack) -> Stack:
        weight = science.weights[science.members.index(spoilt)]
        return replace(
            science,
            members=tuple(member if m is spoilt else m for m in science.members),
            ratio=science.ratio + weight * (member.seen.ratio - seen.ratio),
            budget=[*science.budget, *weighted(added, weight)],
        )

    return [
        replace(d, science=mended(d.science)) if spoilt in d.science.members else d
        for d in datasets
    ]
