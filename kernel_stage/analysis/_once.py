"""Each exposure of a star counts once, however many of its products were given."""

import numpy as np

from kernel_stage.base import Notice
from kernel_stage.extraction import Stamp
from kernel_stage.reading import Fingerprint, duplicate_notice, duplicates

_SAME_STAR_PX = 2.0  # further apart in one exposure, they are two stars, which share no noise


def once_each(stamps: list[Stamp], taken: list[Stamp]) -> tuple[list[Stamp], list[Notice]]:
    """The stamps in their order, less those that a better one or one of `taken` stands for."""
    everyone = taken + stamps
    twins: dict[int, int] = {}
    for group in _by_place(everyone):
        centre_px, settled = everyone[group[0]].position_px, sum(i < len(taken) for i in group)
        if len(group) > max(settled, 1):
            prints = [Fingerprint.of(everyone[i].exposure, centre_px) for i in group]
            twins |= {group[i]: group[j] for i, j in duplicates(prints, settled).items()}
    kept, notices = list(taken), []
    for index, stamp in enumerate(stamps, len(taken)):
        copies = (other for other in kept if _is_cut_from(other, stamp))
        twin = everyone[twins[index]] if index in twins else next(copies, None)
        if twin is None:
            kept.append(stamp)
        else:
            notices.append(duplicate_notice(stamp.exposure.name, twin.exposure.name))
    return kept[len(taken) :], notices


def _by_place(stamps: list[Stamp]) -> list[list[int]]:
    groups: list[list[int]] = []
    for index, stamp in enumerate(stamps):
        for group in groups:
            if np.hypot(*(stamps[group[0]].position_px - stamp.position_px)) < _SAME_STAR_PX:
                group.append(index)
                break
        else:
            groups.append([index])
    return groups


def _is_cut_from(one: Stamp, other: Stamp) -> bool:
    """A cut-out has its star on another pixel. Noise-free images of two stars are equal too."""
    return one.exposure.star == other.exposure.star and np.array_equal(one.image, other.image)
