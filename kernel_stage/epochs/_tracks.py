"""Which source of one date is which of another."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.optimize import linear_sum_assignment

from kernel_stage.base import Array, Notice
from kernel_stage.epochs._hypotheses import compare, least_mass_msun
from kernel_stage.epochs._motion import Motion
from kernel_stage.epochs._positions import Position, Track

# A match costs 1 for a step of the source's own separation, or for this change in brightness.
_MAGNITUDES = 0.5
# Dearer matches are new sources. A step costs at most 4, so only brightness can part two.
_NEW_SOURCE = 16.0
_LONG_STEP = 0.5  # of the separation: an orbit that shows one has turned by 30 degrees or more
_USUAL_PARALLAX_MAS = 100.0
_CLOSE_CALL = 0.25  # a rival matching that costs less than this more is reported


def follow(
    epochs: list[list[Position]], motion: Motion | None = None
) -> tuple[list[Track], list[Notice]]:
    """Each source's positions in order of date, matched by place and brightness.

    Of two equal stars, the one taken as the origin is whichever makes for the least motion.
    """
    # Start where it is known which star is the brighter, and work outwards in time.
    anchor = next((e for e in epochs if not any(p.ambiguous for p in e)), epochs[0])
    others = sorted(
        (epoch for epoch in epochs if epoch is not anchor),
        key=lambda epoch: abs(epoch[0].mjd - anchor[0].mjd),
    )
    tracks, notices = [[position] for position in anchor], []
    for epoch in others:
        views = [epoch, *(_seen_from(twin, epoch) for twin in epoch if twin.ambiguous)]
        options = [(view, _costs(tracks, view, motion)) for view in views]
        view, costs = min(options, key=lambda option: _matched(option[1])[0])
        total, matches = _matched(costs)
        if _runner_up(costs, matches) < total + _CLOSE_CALL:
            message = f"{view[0].name}: its sources match the other dates' in more than one way."
            notices.append(Notice("epoch-match", message))
        for index, position in enumerate(view):
            if index in matches:
                tracks[matches[index]].append(position)
            else:
                tracks.append([position])
    for number, track in enumerate(tracks, 1):
        if any(position.ambiguous for position in track):
            message = (
                f"Object {number} may be as bright as the star, so its angles are known only "
                "modulo 180 deg. Those with the least motion between dates are listed."
            )
            notices.append(Notice("epoch-equal-stars", message))
    return [sorted(track, key=lambda position: position.mjd) for track in tracks], notices


def parted(tracks: list[Track], motion: Motion | None) -> tuple[list[Track], list[Notice]]:
    """The tracks, cut at each step that neither an orbit nor a background star can make.

    Without the star's motion there is no telling, so a long step is only reported.
    """
    pieces: list[Track] = []
    notices = []
    for track in tracks:
        pieces.append([track[0]])
        for known, new in pairwise(track):
            step_mas = np.linalg.norm(new.offset_mas - known.offset_mas)
            step = f"{new.name}: a source is {step_mas:.0f} mas from that of {known.name}"
            if motion and compare([known, new], motion).verdict == "neither":
                pieces.append([])
                message = (
                    f"{step}, which fits neither an orbit nor a background star. They are listed "
                    "as two objects; check the star's motion and its mass."
                )
                notices.append(Notice("epoch-parted", message))
            elif not motion and step_mas > _LONG_STEP * np.linalg.norm(known.offset_mas):
                message = (
                    f"{step}, yet they are listed as one. At 10 pc that needs at least "
                    f"{least_mass_msun(known, new, _USUAL_PARALLAX_MAS):.2g} solar masses, times "
                    "the cube of any greater distance. Give the star's motion to test it."
                )
                notices.append(Notice("epoch-jump", message))
            pieces[-1].append(new)
    return pieces, notices


def _seen_from(twin: Position, epoch: list[Position]) -> list[Position]:
    """The same sources, with the star and its twin exchanged."""
    return [
        replace(twin, offset_mas=-twin.offset_mas)
        if position is twin
        else replace(
            position,
            offset_mas=position.offset_mas - twin.offset_mas,
            covariance_mas2=position.covariance_mas2 + twin.covariance_mas2,
        )
        for position in epoch
    ]


def _costs(tracks: list[Track], epoch: list[Position], motion: Motion | None) -> Array:
    nearest = [min(track, key=lambda p: abs(p.mjd - epoch[0].mjd)) for track in tracks]
    return np.array([[_cost(known, new, motion) for known in nearest] for new in epoch])


def _cost(known: Position, new: Position, motion: Motion | None) -> float:
    expected = [known.offset_mas]
    if motion:
        expected.append(known.offset_mas + motion.background_mas(np.array([known.mjd, new.mjd]))[1])
    step_mas = np.linalg.norm(new.offset_mas - expected, axis=1).min()
    separation_mas = np.linalg.norm([known.offset_mas, new.offset_mas], axis=1).mean()
    shared = known.magnitudes.keys() & new.magnitudes.keys()
    change = min((abs(known.magnitudes[f] - new.magnitudes[f]) for f in shared), default=0.0)
    return float((step_mas / separation_mas) ** 2 + (change / _MAGNITUDES) ** 2)


def _matched(costs: Array) -> tuple[float, dict[int, int]]:
    """The least total cost, and the track of each source that has one."""
    rows, columns = linear_sum_assignment(costs.clip(None, _NEW_SOURCE))
    chosen = costs[rows, columns]
    kept = chosen < _NEW_SOURCE
    matches = dict(zip(rows[kept].tolist(), columns[kept].tolist(), strict=True))
    return float(chosen.clip(None, _NEW_SOURCE).sum()), matches


def _runner_up(costs: Array, matches: dict[int, int]) -> float:
    """The least total cost without one of these matches."""
    totals = []
    for match in matches.items():
        without = costs.copy()
        without[match] = np.inf
        totals.append(_matched(without)[0])
    return min(totals, default=np.inf)
