"""A survey: list the stars, inspect each, screen each for a companion, then analyse each."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from astropy.table import Table

from kernel_stage.base import Settings
from kernel_stage.surveys.calibrators import combined, inspect_targets, one_row_per_source, screen
from kernel_stage.surveys.listing import KEPT, SourceSelection, list_targets, named_apart
from kernel_stage.surveys.results import (
    CATALOGUE,
    COMPLETENESS,
    COMPONENTS,
    PAGE,
    AnalysedTarget,
    Range,
    plan_analysis,
    publish,
)
from kernel_stage.surveys.running import Passes, open_journal, open_runner


@dataclass(frozen=True, kw_only=True)
class Survey:
    """A survey's options, already checked. `survey` explains each field."""

    inputs: Sequence[str]
    output: Path
    settings: Settings
    calibrators: Sequence[str]
    positions: Path | None
    all_stars: SourceSelection | None
    calibrators_per_star: int
    combine: bool
    distinct: bool
    workers: int | None
    scheduler: str | None
    quiet: bool
    share_separation: Range | None
    share_contrast: Range | None
    max_reports: int


def run_survey(survey: Survey) -> Table:
    """Write the products, the catalogue and the page, and return the catalogue.

    Tasks that an earlier run finished in the same output folder are not run again.
    """
    output, settings = survey.output.expanduser().resolve(), survey.settings
    with ExitStack() as stack:
        journal = stack.enter_context(open_journal(output))
        runner = stack.enter_context(open_runner(survey.workers, survey.scheduler))
        stack.callback(KEPT.clear)
        run = Passes(journal, runner, survey.quiet)

        targets = list_targets(
            survey.inputs,
            survey.calibrators,
            settings,
            run,
            positions=survey.positions,
            all_stars=survey.all_stars,
            calibrators_per_star=survey.calibrators_per_star,
        )

        targets, star_index = inspect_targets(targets, settings, survey.distinct, run)
        targets = combined(targets, star_index) if survey.combine else targets
        if not survey.distinct:
            targets = one_row_per_source(targets, star_index, survey.combine)
        targets = named_apart(targets)

        standings = screen(star_index, settings, survey.combine, run)

        ready = [target for target in targets if target.science and target.reported]
        ready.sort(key=lambda target: star_index.cache_order(target.science[0]))
        tasks = [
            plan_analysis(
                target, star_index, standings, survey.calibrators_per_star, settings, output
            )
            for target in ready
        ]
        summaries = [output / name for name in (CATALOGUE, COMPLETENESS, COMPONENTS, PAGE)]
        records = run("Analysing", tasks, outdates=summaries)

        jobs = [AnalysedTarget(*job) for job in zip(ready, tasks, records, strict=True)]
        return publish(
            targets,
            jobs,
            star_index,
            settings,
            output,
            run,
            share_separation=survey.share_separation,
            share_contrast=survey.share_contrast,
            max_reports=survey.max_reports,
        )
