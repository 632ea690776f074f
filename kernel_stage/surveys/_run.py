"""A survey: list the stars, inspect each, screen each for a companion, then analyse each."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from kernel_stage.base import Array, KernelPhaseError, Notice, Progress, Settings
from kernel_stage.product import SUFFIX
from kernel_stage.surveys._catalogue import make_catalogue, write_catalogue
from kernel_stage.surveys._files import Pass
from kernel_stage.surveys._grouping import combined, with_dithers_joined
from kernel_stage.surveys._inputs import read_entries
from kernel_stage.surveys._journal import Journal, Record, Task, open_journal
from kernel_stage.surveys._library import Library, Standing
from kernel_stage.surveys._screening import screen
from kernel_stage.surveys._stars import KEPT, Facts, Inspection, Isolated, Source
from kernel_stage.surveys._targets import Target, named_apart, stars_in_frames, whole_files
from kernel_stage.surveys._tasks import Analysis, within_limit
from kernel_stage.surveys._workers import Runner, open_runner

CATALOGUE = "catalogue.ecsv"
_MOST_OWN_CALIBRATORS = 50  # each costs an extraction, and their mean's noise is by then small


@dataclass(frozen=True, kw_only=True)
class Survey:
    """What to do. `survey` explains each field."""

    inputs: Sequence[str]
    output: Path
    settings: Settings
    calibrators: Sequence[str]
    positions: Path | None
    isolated: Isolated | None
    calibrators_per_star: int
    combine: bool
    distinct: bool
    workers: int | None
    scheduler: str | None
    quiet: bool


def run_survey(survey: Survey) -> Table:
    """Write the products and the catalogue, doing only what is not already done."""
    output = survey.output.expanduser().resolve()
    with ExitStack() as stack:
        journal = stack.enter_context(open_journal(output))
        runner = stack.enter_context(open_runner(survey.workers, survey.scheduler))
        stack.callback(KEPT.clear)
        run = _Passes(journal, runner, output / CATALOGUE, survey.quiet)
        targets, library = _inspect(_list(survey, run), survey, run)
        targets = named_apart(combined(targets, library) if survey.combine else targets)
        standings = screen(library, survey.settings, survey.combine, run)
        ready = [target for target in targets if target.science and target.reported]
        ready.sort(key=lambda target: library.likeness(target.science[0]))
        tasks = [_analysis(target, library, standings, survey, output) for target in ready]
        records = run("Analysing", tasks)
        names = {t.science[0]: t.name for t in targets if len(t.science) == 1}
        rows = [_failure(target) for target in targets if not target.science]
        rows += [_row(*job, library, names) for job in zip(ready, tasks, records, strict=True)]
        catalogue = make_catalogue(rows, survey.settings)
        write_catalogue(catalogue, output / CATALOGUE)
    return catalogue


@dataclass(frozen=True)
class _Passes:
    journal: Journal
    runner: Runner
    catalogue: Path
    quiet: bool

    def __call__(self, title: str, tasks: Sequence[Task]) -> list[Record]:
        """Each task's record, from the journal if it is there."""
        records = {i: r for i, task in enumerate(tasks) if (r := self.journal.recall(task))}
        todo = [index for index in range(len(tasks)) if index not in records]
        if any(isinstance(tasks[index], Analysis) for index in todo):
            self.catalogue.unlink(missing_ok=True)  # it must not outlast the products it describes
        with Progress(title, len(tasks), len(records), self.quiet) as progress:
            for position, record in self.runner([tasks[index] for index in todo]) if todo else ():
                records[todo[position]] = record
                if "error" not in record:
                    self.journal.keep(tasks[todo[position]], record)
                progress.advance("error" in record)
        return [records[index] for index in range(len(tasks))]


def _list(survey: Survey, run: Pass) -> list[Target]:
    in_frames, plugin = bool(survey.positions or survey.isolated), survey.settings.plugin
    entries = read_entries(survey.inputs, keep_backgrounds=in_frames)
    given, targets = entries, []
    if in_frames:
        given = []
        targets = stars_in_frames(entries, survey.positions, survey.isolated, plugin, run)
    if not (targets or given):
        raise KernelPhaseError("There is nothing to survey. Name some exposures or associations.")
    extra = sorted(set(read_entries(survey.calibrators)) - set(given))
    return targets + whole_files(given, extra, plugin, run)


def _inspect(targets: list[Target], survey: Survey, run: Pass) -> tuple[list[Target], Library]:
    """The targets without the exposures that cannot be used, and the facts of those that can."""
    names = ("plugin", "cache_dir", "window", "max_window", "pupil_grid", "observables")
    settings = Settings(fit_pupil=False, **{n: getattr(survey.settings, n) for n in names})

    def inspected(title: str, sources: list[Source], joined: bool) -> dict[Source, Record]:
        tasks = [Inspection(source, settings, joined) for source in sources]
        return dict(zip(sources, run(title, tasks), strict=True))

    seen = inspected("Inspecting stars", _sources(targets), joined=False)
    targets = with_dithers_joined(*_usable(targets, seen, survey.distinct))
    dithered = [s for s in _sources(targets) if s.dithers or seen[s]["undersampled"]]
    seen |= inspected("Inspecting dithers", dithered, joined=True)
    return _usable(targets, seen, survey.distinct)


def _sources(targets: list[Target]) -> list[Source]:
    return list(dict.fromkeys(s for t in targets for s in t.science + t.calibrators))


def _usable(
    targets: list[Target], seen: dict[Source, Record], distinct: bool
) -> tuple[list[Target], Library]:
    facts = {s: Facts(**seen[s]) for s in _sources(targets) if "error" not in seen[s]}
    usable = []
    for target in targets:
        errors = [seen[s]["error"] for s in target.science + target.calibrators if s not in facts]
        usable.append(
            replace(
                target,
                science=tuple(source for source in target.science if source in facts),
                calibrators=tuple(source for source in target.calibrators if source in facts),
                errors=(*target.errors, *errors),
            )
        )
    return usable, Library(facts, distinct)


def _analysis(
    target: Target, library: Library, standings: Array, survey: Survey, output: Path
) -> Analysis:
    """In each mode, the association's own calibrators if any is fit, else the survey's best."""
    count = max(survey.calibrators_per_star, survey.settings.kl_modes + 1)
    notices = [Notice("exposure-unusable", f"{error} It was left out.") for error in target.errors]
    notices += target.notices
    by_mode = []
    for mode in sorted({library.facts[source].mode for source in target.science}):
        science = [source for source in target.science if library.facts[source].mode == mode]
        own = [source for source in target.calibrators if library.facts[source].mode == mode]
        chosen: list[Source] = []
        if own:
            among = np.where(
                [source in own for source in library.sources], standings, Standing.UNFIT
            )
            chosen, cautions = library.choose(science, _MOST_OWN_CALIBRATORS, among)
        if not chosen:
            chosen, cautions = library.choose(science, count, standings)
        by_mode.append(chosen)
        notices += cautions + [
            Notice("calibrator-unused", f"{source.path.name}: {_PASSED_OVER}")
            for source in own
            if source not in chosen
        ]
    path = output / f"{target.name}_{SUFFIX}.asdf"
    calibrators = within_limit(target.science, by_mode)
    return Analysis(target.science, calibrators, tuple(notices), survey.settings, path)


_PASSED_OVER = "was not used: it shows a companion, would limit the search, or is the same star."


def _failure(target: Target) -> dict[str, Any]:
    return {
        "name": target.name,
        "status": "failed" if target.asked_for else "skipped",
        "file": str(target.origin),
        "message": " ".join(target.errors),
    }


def _row(
    target: Target, task: Analysis, record: Record, library: Library, names: dict[Source, str]
) -> dict[str, Any]:
    facts = [library.facts[source] for source in target.science]
    row = {
        "name": target.name,
        **{name: getattr(facts[0], name) for name in ("star", "x_px", "y_px", "mjd")},
        **dict(zip(("ra_deg", "dec_deg"), facts[0].sky_deg, strict=True)),
        "mode": ",".join(sorted({fact.mode for fact in facts})),
        "file": ",".join(str(frame.path) for source in target.science for frame in source.frames),
    }
    if "error" in record:
        return row | {"status": "failed", "message": record["error"]}
    used = [task.calibrators[index] for index in record["calibrators"]]
    labels = [names[source] for source in used if source in names]
    labels += [frame.path.name for source in used if source not in names for frame in source.frames]
    return {
        **row,
        **record["columns"],
        "status": "ok",
        "calibrators": ",".join(sorted(labels)),
        "product": task.path.name,
    }
