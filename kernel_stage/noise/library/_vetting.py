"""The leave-one-out test that finds a calibrator with a companion."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from kernel_stage.base import Array, Notice
from kernel_stage.noise._errors import ALL
from kernel_stage.noise.algebra._whitening import Root
from kernel_stage.noise.comparison._compare import compare
from kernel_stage.noise.comparison._comparison import Comparison, Sky
from kernel_stage.noise.library._bright_pair import bright_pair
from kernel_stage.noise.library._ownership import own_share
from kernel_stage.noise.reference._dataset import Calibration, Dataset
from kernel_stage.noise.reference._stack import Stack
from kernel_stage.noise.terms._context import Mode
from kernel_stage.noise.terms.frame import fit_frame
from kernel_stage.noise.variances._variances import Variances
from kernel_stage.optics import Pair

_FALSE_REJECTION = 1e-3  # for each calibrator, at most
_RIVAL = 0.6  # of the worst suspect's significance: its companion's echo in another star's map
_PLAINLY_DOUBLE = 0.8  # of the amplitudes' misfit to the model; a round blur gives about half
_SIZABLE_FLUX = 0.1


@dataclass(frozen=True, eq=False)
class Yardstick:
    """The errors of a typical calibrator against the others, by which all of them are screened."""

    typical: Comparison

    @classmethod
    def of(cls, library: list[Stack], mode: Mode) -> "Yardstick":
        """For two calibrators or more."""
        middle = sorted(library, key=lambda stack: stack.signal_to_noise)[len(library) // 2]
        dataset = Dataset(middle, Calibration(mode, _mean([s for s in library if s is not middle])))
        return cls(compare(dataset, ALL, None, Variances()))

    def deviation(self, star: Stack, others: Array) -> Array:
        """The star's relative deviation from that ratio, in its best frame."""
        ratio = star.ratio / others
        frame = fit_frame(ratio, star.sigma, np.ones_like(ratio), np.zeros((1, 2)), star.view)
        return ratio * frame.multiplier - 1

    def whitened(self, deviations: Array) -> Array:
        """(k, n) to (k, m)."""
        return (self.typical.root @ self.typical.observed(deviations.T)).T

    @cached_property
    def offsets_mas(self) -> Array:
        """The grid that is screened, in the typical calibrator's directions on the sky."""
        setup = self.typical.dataset.mode.setup
        step = setup.instrument.resolution_mas / 3
        reach = int(setup.reach_mas / step)
        points = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
        half = points[: len(points) // 2]
        half = half[np.hypot(*half.T) <= reach] * step
        return np.concatenate([half, -half])

    @cached_property
    def templates(self) -> Array:
        """(points, m) per unit flux."""
        root, half_mas = self.typical.root, np.split(self.offsets_mas.astype(np.float32), 2)[0]
        assert isinstance(root, Root)
        return np.concatenate(root.whiten_conjugates(self.typical.faint_sources(half_mas).T))


@dataclass(frozen=True)
class _Suspicion:
    """The best companion in one star's difference from the others."""

    sigma: float
    point: int
    flux: float


def vet(library: list[Stack], yardstick: Yardstick) -> tuple[list[Stack], list[Notice]]:
    """The calibrators that are single as far as they can tell of each other.

    A star has one vote, or a binary's dithers would outvote the single stars. Exposures under one
    name are tested against each other first, since a name may be missing or used twice.
    """
    notices: list[Notice] = []
    stars: dict[str, list[Stack]] = {}
    for stack in library:
        stars.setdefault(stack.members[0].stamp.exposure.star, []).append(stack)
    groups = [_singles([[s] for s in own], yardstick, notices) for own in stars.values()]
    kept = _singles(groups, yardstick, notices)
    return [stack for stack in library if stack in kept], notices


def plain_pair(star: Stack) -> Pair | None:
    """The bright pair that its amplitudes show even against the model, if they do."""
    pair = bright_pair(star, np.ones_like(star.ratio))
    is_plain = pair and pair.explained >= _PLAINLY_DOUBLE and pair.flux >= _SIZABLE_FLUX
    return pair if is_plain else None


def without_plain_pairs(
    library: list[Stack], targets: list[Stack]
) -> tuple[list[Stack], list[Notice]]:
    """Less those whose amplitudes show a bright pair even against the model.

    If all do and the target has the like, the model is what is wrong, and they are needed.
    """
    pairs = {stack: pair for stack in library if (pair := plain_pair(stack))}
    kept = [stack for stack in library if stack not in pairs]
    notices = [
        notice
        for stack, pair in pairs.items()
        for notice in _set_aside(stack, pair.offset, pair.flux, np.sqrt(pair.gain_chi2))
    ]
    if kept or not library:
        return kept, notices
    own, instrument = plain_pair(targets[0]), library[0].view.setup.instrument
    is_shared = own and all(_is_like(own, pair) for pair in pairs.values())
    if is_shared or not instrument.stability.steady_amplitudes:
        return library, []
    message = (
        f"Every calibrator in {instrument.mode} is a bright pair, so the model's own PSF is used "
        "and the false-alarm rate is not assured."
    )
    lone = [replace(notice, code="companion-in-calibrator") for notice in notices]
    return [], [*lone, Notice("no-calibrator", message)]


def _is_like(one: Pair, other: Pair) -> bool:
    """At any angle, since a fault of the model would turn with the telescope."""
    separations = np.hypot(*one.offset) / np.hypot(*other.offset)
    return bool(abs(separations - 1) < 0.05 and abs(one.flux / other.flux - 1) < 0.2)


def _mean(stacks: list[Stack]) -> Stack:
    weights = np.array([stack.signal_to_noise**2 for stack in stacks])
    return Stack.sum(stacks, weights / weights.sum())


def _singles(groups: list[list[Stack]], yardstick: Yardstick, notices: list[Notice]) -> list[Stack]:
    """The members of the groups whose mean shows no companion against the other groups."""
    kept = {_mean(group): group for group in groups}
    bar = -special.ndtri(_FALSE_REJECTION / len(yardstick.offsets_mas))
    while len(kept) > 1:
        found = _leave_one_out(list(kept), yardstick)
        top = max(suspicion.sigma for suspicion in found.values())
        suspects = {s: own for s, own in found.items() if own.sigma > max(bar, _RIVAL * top)}
        skies = {star: _sky(own, yardstick) for star, own in suspects.items()}
        mode = yardstick.typical.dataset.mode
        # Close to the star, a pair makes the others look like a pair at right angles to it.
        order = list(suspects)
        if len(order) > 1:
            order.sort(key=lambda star: -own_share(star, mode, skies[star]).value)
        worst = next(
            (s for s in order[:2] if _confirmed(s, list(kept), mode, skies[s]) > bar), None
        )
        if worst is None:
            break
        own = suspects[worst]
        notices += _set_aside(worst, yardstick.offsets_mas[own.point], own.flux, own.sigma)
        del kept[worst]
    return [member for group in kept.values() for member in group]


def _leave_one_out(stars: list[Stack], yardstick: Yardstick) -> dict[Stack, _Suspicion]:
    weights = np.array([star.signal_to_noise**2 for star in stars])
    total = weights @ [star.ratio for star in stars]
    deviations = [
        yardstick.deviation(star, (total - weight * star.ratio) / (weights.sum() - weight))
        for star, weight in zip(stars, weights, strict=True)
    ]
    norms = np.sqrt(np.einsum("km,km->k", yardstick.templates, yardstick.templates))
    maps = (
        yardstick.whitened(np.array(deviations)).astype(np.float32) @ yardstick.templates.T / norms
    )
    usual = _usual_spread(maps, yardstick)
    found = {}
    for star, scores in zip(stars, maps, strict=True):
        # Systematic errors favour the signatures' directions, so the map's own spread counts too.
        sigmas = scores / np.maximum(usual, 1.4826 * np.median(np.abs(scores)))
        point = int(sigmas.argmax())
        found[star] = _Suspicion(float(sigmas[point]), point, float(scores[point] / norms[point]))
    return found


def _usual_spread(maps: Array, yardstick: Yardstick) -> Array:
    """At each point, how much the typical calibrator's map scatters at that separation.

    Where the budget is too small, every calibrator would otherwise look double.
    """
    if len(maps) < 3:
        return np.ones(maps.shape[1])
    width_mas = 1.5 * yardstick.typical.dataset.mode.setup.instrument.resolution_mas
    rings = (np.hypot(*yardstick.offsets_mas.T) / width_mas).astype(int)
    squares = (maps - np.median(maps, axis=0)) ** 2
    by_ring = [np.bincount(rings, row) / np.bincount(rings).clip(1) for row in squares]
    return np.sqrt(np.median(by_ring, axis=0).clip(1))[rings]


def _sky(suspicion: _Suspicion, yardstick: Yardstick) -> Sky:
    source = yardstick.typical.faint_sources(yardstick.offsets_mas[suspicion.point][None])[:, 0]
    return Sky(1 + min(suspicion.flux, 0.5) * source)


def _confirmed(star: Stack, stars: list[Stack], mode: Mode, sky: Sky) -> float:
    """The source's significance once this star's own drift is measured, which may be large."""
    others = Calibration(mode, _mean([other for other in stars if other is not star]))
    pair = compare(Dataset(star, others), ALL, sky)
    residual = pair.root @ pair.observed(pair.residual)
    signature = pair.root @ pair.observed((sky.visibility - 1) / pair.divisor)
    length = np.linalg.norm(signature)
    return float((length + signature @ residual / length) / max(np.std(residual), 1))


def _set_aside(star: Stack, offset_mas: Array, flux: float, sigma: float) -> list[Notice]:
    message = (
        f"was set aside: it shows a companion near {np.hypot(*offset_mas):.0f} mas, of contrast "
        f"about {max(1 / flux, 1):.0f} ({sigma:.0f} sigma)."
    )
    return [member.stamp.exposure.notice("calibrator-binary", message) for member in star.members]
