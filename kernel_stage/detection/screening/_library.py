"""The screening of the calibrators that one target was given.

A star that has no other calibrator to be compared with is compared with the target.
"""

from dataclasses import replace

import numpy as np

from kernel_stage.base import Notice
from kernel_stage.detection.fitting import plain_pair
from kernel_stage.detection.screening._maps import Maps
from kernel_stage.noise import (
    SIGNATURE,
    Change,
    Correction,
    Library,
    Mode,
    Stack,
)
from kernel_stage.optics import Pair

_FREED = 30.0  # sigmas, by which the parameters of a companion that is divided out are left free
_DARKEST = 0.02  # of the pair's visibility: darker baselines are not raised any further


def screen_library(offered: list[Stack], target: Stack, mode: Mode) -> Library:
    """Which of the `offered` visits are of single stars, as far as they can tell of each other.

    A star has one vote, or a binary's dithers would outvote the single stars. Exposures under one
    name are compared first, since a name may be missing or used twice.
    """
    kept, notices = _without_plain_pairs(offered, target)
    is_lone = len({stack.stamp.exposure.star for stack in kept}) == 1
    # Against one other star, kernel phases cannot tell whose a companion is.
    is_steady = mode.setup.instrument.stability.steady_amplitudes
    needs_target = is_lone and is_steady and not kept[0].is_of_psf_library
    maps, correction = None, None
    if len(kept) + needs_target > 1:
        maps = Maps.of(kept if len(kept) > 1 else [target, *kept], mode)
        stars: dict[str, list[list[Stack]]] = {}
        for stack in kept:
            stars.setdefault(stack.stamp.exposure.star, []).append([stack])
        singles = _singles(
            [_singles(star, maps, notices) for star in stars.values()], maps, notices
        )
        kept = [stack for stack in kept if stack in singles]
        correction = _correction(Stack.mean(kept), target, maps, notices) if needs_target else None
    aside = tuple(member for stack in offered if stack not in kept for member in stack.members)
    return Library(mode, kept, maps.yardstick if maps else None, aside, correction, tuple(notices))


def _singles(groups: list[list[Stack]], maps: Maps, notices: list[Notice]) -> list[Stack]:
    """The members of the groups whose mean shows no source against the other groups."""
    means = {Stack.mean(group): group for group in groups}
    doubles = maps.doubles(list(means))
    for star, screening in doubles.items():
        source, accepted = screening.source, screening.found.accepted
        assert source
        sigma = max(candidate.statistic for candidate in accepted.candidates) ** 0.5
        notices += _set_aside(star, source.separation_mas, source.contrasts[0], sigma)
    return [member for star, group in means.items() if star not in doubles for member in group]


def _correction(star: Stack, target: Stack, maps: Maps, notices: list[Notice]) -> Correction | None:
    """What divides out the companion of the only calibrator, if it has one."""
    if maps.suspects([star, target])[:1] != [star]:
        return None
    screening = maps.screened(star, target)
    if not ((source := screening.source) and screening.share.is_own):
        return None
    sources, problem = screening.found.accepted.sources, screening.found.accepted.problem
    (comparison,), (block,) = problem.comparisons, problem.blocks
    gain = comparison.registration.multiplier / comparison.model
    gain *= np.minimum(np.abs(comparison.model) / _DARKEST, 1)
    slopes = block.visibility_and_slopes(sources[None])[1][0] / comparison.divisor
    lengths = np.linalg.norm(problem.signature_and_slopes(sources[None])[1][0], axis=1)
    free = Change(slopes.T * _FREED / (lengths + 1e-300), term=SIGNATURE, relative=True)
    message = (
        f"this calibrator has a source of its own at {source.place} and contrast "
        f"{source.contrasts[0]:.3g}. It was fitted and removed. A single star would be a safer "
        "calibrator."
    )
    notices.append(star.stamp.exposure.notice("companion-in-calibrator", message))
    return Correction(gain, [*(e for e in comparison.science if e.term.is_of_source), free])


def _without_plain_pairs(library: list[Stack], target: Stack) -> tuple[list[Stack], list[Notice]]:
    """Less those that need no search, and whose fringes would spoil every other star's map.

    If all are such and the target has the like, the model is what is wrong, and they are needed.
    """
    pairs = {stack: pair for stack in library if (pair := plain_pair(stack))}
    kept = [stack for stack in library if stack not in pairs]
    notices = [
        notice
        for stack, pair in pairs.items()
        for notice in _set_aside(stack, np.hypot(*pair.offset), 1 / pair.flux, pair.gain_chi2**0.5)
    ]
    if kept or not library:
        return kept, notices
    of_target = plain_pair(target)
    if of_target and all(_is_like(of_target, pair) for pair in pairs.values()):
        return library, []
    message = (
        f"Every calibrator in {target.view.setup.instrument.mode} is a bright pair, so the model's "
        "own PSF is used and the false-alarm rate is not assured."
    )
    lone = [replace(notice, code="companion-in-calibrator") for notice in notices]
    return [], [*lone, Notice("no-calibrator", message)]


def _is_like(one: Pair, other: Pair) -> bool:
    """At any angle, since a fault of the model would turn with the telescope."""
    separations = np.hypot(*one.offset) / np.hypot(*other.offset)
    return bool(abs(separations - 1) < 0.05 and abs(one.flux / other.flux - 1) < 0.2)


def _set_aside(star: Stack, separation_mas: float, contrast: float, sigma: float) -> list[Notice]:
    message = (
        f"was set aside: it shows a companion near {separation_mas:.0f} mas, of contrast "
        f"about {max(contrast, 1):.0f} ({sigma:.0f} sigma)."
    )
    return [member.stamp.exposure.notice("calibrator-binary", message) for member in star.members]
