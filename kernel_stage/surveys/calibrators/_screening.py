"""Which stars are single enough to calibrate others: like stars, a dozen at a time."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kernel_stage.analysis import as_calibrator, cleaned
from kernel_stage.base import Array, Settings
from kernel_stage.detection import JURY, Standing, screen_panel, screening_settings
from kernel_stage.extraction import choose_setup
from kernel_stage.noise import Mode, Stack, measure_visit
from kernel_stage.surveys.calibrators._index import StarIndex
from kernel_stage.surveys.listing import KEPT, StarInFile, exposures_of
from kernel_stage.surveys.running import Passes, TaskRecord

_PANEL = 12  # stars that share one whitening: more would differ more in brightness
_NARROW_WINDOW = 9.0  # lambda/D: it just holds the default search, for half of the work or less

Group = tuple[StarInFile, ...]  # of one star and mode, screened together


@dataclass(frozen=True)
class ScreeningTask:
    """The task of setting `stars` of one mode against each other, and against the `jurors`.

    Those make up the number, and get their own standing from another task.
    """

    stars: tuple[Group, ...]
    jurors: tuple[Group, ...]
    settings: Settings

    def run(self) -> TaskRecord:
        """The record has the `Standing` of each that could be measured, under its index."""
        # Headers may give different stars one name, so each is named by its index.
        stamps = [
            replace(stamp, exposure=replace(stamp.exposure, star=str(index)))
            for index, group in enumerate(self.stars + self.jurors)
            for exposure in exposures_of(group, self.settings.plugin)
            for stamp in [as_calibrator(cleaned(exposure, KEPT), KEPT)]
        ]
        mode = Mode(choose_setup(stamps, [], self.settings), self.settings)
        visits = defaultdict(list)
        for visit in mode.setup.science:
            visits[visit.stamps[0].exposure.star].append(measure_visit(visit, mode, False))
        standings = screen_panel([Stack.mean(own) for own in visits.values()], mode)
        return dict(zip(visits, standings, strict=True))


def for_screening(settings: Settings) -> Settings:
    """The survey's settings as a screening uses them.

    They are cheaper, and free of what only the final verdict needs, so that it is seldom redone.
    """
    is_default = settings.min_separation is None and settings.max_separation is None
    return replace(
        screening_settings(settings),
        max_window=min(settings.max_window, _NARROW_WINDOW if is_default else np.inf),
        drift_model="full",
        covariance="analytic",
    )


def screen(star_index: StarIndex, settings: Settings, combine: bool, run: Passes) -> Array:
    """(n,) the `Standing` of each of `star_index.sources`, as integers.

    With `combine`, a star's exposures of one epoch and mode count together. A companion in one
    exposure counts against every exposure of its star. `settings` are the survey's.
    """
    settings, facts = for_screening(settings), star_index.facts
    groups: list[Group] = [(source,) for source in star_index.sources]
    if combine:
        groups = star_index.epochs(star_index.sources, lambda source: facts[source].mode)
    groups.sort(key=lambda group: star_index.cache_order(group[0]))
    panels = _panels(groups, star_index, settings)
    tasks = [ScreeningTask(own, _jurors(own, groups, star_index), settings) for own in panels]
    standings = dict.fromkeys(star_index.sources, Standing.SINGLE)
    for task, record in zip(tasks, run("Screening calibrators", tasks), strict=True):
        for index, group in enumerate(task.stars):
            standing = Standing(record.get(str(index), Standing.DOUBTFUL))
            sightings = star_index.same_star(group[0]) if standing is Standing.DOUBLE else []
            standings |= {s: max(standings[s], standing) for s in (*group, *sightings)}
    return np.array(list(standings.values()), int)


def _panels(
    groups: list[Group], star_index: StarIndex, settings: Settings
) -> Iterator[tuple[Group, ...]]:
    """Each is of one mode and one window, in the order of `groups`, and holds no star twice."""
    by_first, turns = {group[0]: group for group in groups}, {}
    for sources in star_index.stars(list(by_first)):
        for source in sources:
            mode = star_index.facts[source].mode
            turns[source] = [s for s in sources if star_index.facts[s].mode == mode].index(source)
    alike = defaultdict(list)
    for first, group in by_first.items():
        facts = star_index.facts[first]
        window = min(round(facts.window_mas / facts.resolution_mas, 1), settings.max_window)
        alike[facts.mode, turns[first], window].append(group)
    for own in alike.values():
        count = math.ceil(len(own) / _PANEL)
        for index in range(count):
            yield tuple(own[len(own) * index // count : len(own) * (index + 1) // count])


def _jurors(
    panel: tuple[Group, ...], groups: list[Group], star_index: StarIndex
) -> tuple[Group, ...]:
    """The further stars that would calibrate a small panel best, one group of each."""
    chosen, _ = star_index.choose([group[0] for group in panel], JURY - len(panel))
    firsts = {sources[0] for sources in star_index.stars(chosen)}
    return tuple(group for group in groups if firsts.intersection(group))
