"""The whitening of comparisons that share errors: each one's own, then updates for the rest."""

from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np

from kernel_stage.base import Array
from kernel_stage.noise._errors import Budget, Change, merged, of_form, weighted
from kernel_stage.noise.algebra._updates import Update, principal_axes, shared_updates, spread
from kernel_stage.noise.algebra._whitening import Root
from kernel_stage.noise.comparison._comparison import Comparison

_MOST_SHARED = 2000  # labels of one key; the weaker ones count as independent


def whiten_together(comparisons: list[Comparison]) -> tuple[list[Array | Root], list[Update]]:
    """Each one's own whitening matrix, and the updates for all that they share."""
    if len(comparisons) == 1:
        return [comparisons[0].root], []
    roots, groups = _roots_and_shared_rows(comparisons)
    return roots, shared_updates(groups)


def _roots_and_shared_rows(comparisons: list[Comparison]) -> tuple[list[Array | Root], list[Array]]:
    users = defaultdict(list)
    for index, comparison in enumerate(comparisons):
        users[comparison.dataset.calibration].append(index)
    budgets = [_budget(c, len(users[c.dataset.calibration]) > 1) for c in comparisons]
    labels = _shared_labels(comparisons, budgets)
    own, shared = zip(*(_split(budget, labels) for budget in budgets), strict=True)
    roots = [c.observed.root(budget, c.floor) for c, budget in zip(comparisons, own, strict=True)]
    starts, groups = [0, *np.cumsum([len(root) for root in roots])], []
    for indices in (indices for indices in users.values() if len(indices) > 1):
        first = comparisons[indices[0]]
        if noise := first.variances.applied(e for e in first.calibrators if e.shared_by is None):
            factor = first.observed.factor(noise, first.floor)
            groups.append(spread({i: (roots[i] @ factor).T for i in indices}, starts))
    if keyed := list(_keyed_rows(comparisons, roots, list(shared), labels, starts)):
        groups.append(np.vstack(keyed))
    return roots, groups


def _budget(comparison: Comparison, shares_calibrators: bool) -> Budget:
    """All its errors, but for the noise of calibrators that serve others too."""
    theirs = [
        e for e in comparison.calibrators if e.shared_by is not None or not shares_calibrators
    ]
    exposure, variances = comparison.dataset.science.stamp.exposure, comparison.variances
    optics = exposure.instrument.name, exposure.instrument.pupil_name
    drift = comparison.drift.shared(variances, (exposure.star, exposure.visit), optics)
    return merged(variances.applied(comparison.science + weighted(theirs, -1)) + drift)


def _shared_labels(comparisons: list[Comparison], budgets: list[Budget]) -> dict[Hashable, Array]:
    """For each key, the labels that several comparisons have; the strongest, if there are many.

    Errors of single baselines count as each comparison's own.
    """
    by_key = defaultdict(list)
    for comparison, budget in zip(comparisons, budgets, strict=True):
        for change in of_form(budget, Change):
            if change.shared_by is not None and change.factor.size:
                power = 1 / comparison.floor @ np.abs(change.columns) ** 2
                by_key[change.shared_by].append((change.names, power))
    shared = {}
    for key, users in by_key.items():
        names, powers = (np.concatenate(part) for part in zip(*users, strict=True))
        labels, index, counts = np.unique(names, return_inverse=True, return_counts=True)
        strength = np.bincount(index, powers) * (counts > 1)
        strongest = np.argsort(-strength, kind="stable")[:_MOST_SHARED]
        if strength.any():
            shared[key] = np.sort(labels[strongest[strength[strongest] > 0]])
    return shared


def _split(budget: Budget, labels: dict[Hashable, Array]) -> tuple[Budget, dict[Hashable, Change]]:
    """A comparison's errors as those that are its alone, and those with these labels."""
    own, shared = [], {}
    for error in budget:
        if not (isinstance(error, Change) and error.shared_by in labels):
            own.append(error)
            continue
        common = np.isin(error.names, labels[error.shared_by])
        if common.any():
            shared[error.shared_by] = error.keeping(common)
        if not common.all():
            own.append(error.keeping(~common))
    return own, shared


def _keyed_rows(
    comparisons: list[Comparison],
    roots: list[Array | Root],
    shared: list[dict[Hashable, Change]],
    labels: dict[Hashable, Array],
    starts: list[int],
) -> Iterator[Array]:
    """The whitened (r, m) rows of each term, for each set of comparisons that shares some of it."""
    groups = defaultdict(list)
    for key, names in labels.items():
        changes = {index: own[key] for index, own in enumerate(shared) if key in own}
        blocks = {i: _white(comparisons[i], roots[i], c, names) for i, c in changes.items()}
        groups[next(iter(changes.values())).term, *changes].append(spread(blocks, starts))
    for group in groups.values():
        rows = np.vstack(group)
        if len(group) > 1:  # the keys repeat each other, and most of their modes are weak
            directions, variances = principal_axes(rows)
            rows = directions * np.sqrt(variances).astype(rows.dtype)[:, None]
        yield rows


def _white(comparison: Comparison, root: Array | Root, change: Change, labels: Array) -> Array:
    white = root @ comparison.observed(change.columns)
    rows = np.zeros((len(labels), len(root)), np.float32 if isinstance(root, Root) else float)
    rows[np.searchsorted(labels, change.names)] = white.T
    return rows
