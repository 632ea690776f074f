"""The public way into a survey."""

import numbers
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from astropy.table import Table

from kernel_stage.base import KernelPhaseError, PathLike, Settings, core_count
from kernel_stage.surveys._run import Survey, run_survey
from kernel_stage.surveys._stars import Isolated

_MOST_CALIBRATORS = 100  # half of the exposures that one product may hold
_TABLES = (".csv", ".ecsv", ".tsv")


def survey(
    inputs: PathLike | Iterable[PathLike] = (),
    output: PathLike = "survey",
    settings: Settings | None = None,
    *,
    calibrators: PathLike | Iterable[PathLike] = (),
    positions: PathLike | None = None,
    all_stars: bool = False,
    isolation: float | None = None,
    max_stars: int = 500,
    calibrators_per_star: int = 4,
    combine: bool = False,
    distinct: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
) -> Table:
    """Search many stars, each calibrated by the others, and return the catalogue.

    This is what `kernel-stage survey` runs. A star that cannot be used gets a row that says why.

    Parameters
    ----------
    inputs
        Exposures, associations, folders or globs. A CSV or ECSV file among them is `positions`.
    output
        The folder for the products and catalogue.ecsv. A second call resumes there.
    settings
        The Step's parameters, but for `x` and `y`. `maximum_cores` stands in for `workers`.
    calibrators
        More stars, which only calibrate.
    positions, all_stars
        A table of the stars to take, or every isolated one; by default each exposure's target.
    isolation, max_stars
        With `all_stars`: the radius to be clear, in mas, and the most to take from one frame.
    calibrators_per_star
        How many of the best-matched single stars each gets.
    combine
        Fit a star's dithers and filters of one epoch together, as one row.
    distinct
        Files show different stars, whatever their headers say.
    workers, scheduler
        How many local processes (by default one for each core), or a Dask scheduler's address.
    quiet
        Show no progress.
    """
    settings = settings or Settings()
    if settings.x is not None:
        raise KernelPhaseError("A survey takes no x and y. Give a table of positions.")
    _check_count("calibrators_per_star", calibrators_per_star, _MOST_CALIBRATORS)
    _check_count("max_stars", max_stars)
    _check_count("workers", 1 if workers is None else workers)
    if workers and scheduler:
        raise KernelPhaseError("Give either workers or a scheduler.")
    if not (workers or scheduler) and str(settings.maximum_cores).lower() != "none":
        workers = core_count(settings.maximum_cores)
    if isolation is not None and not (all_stars and isolation > 0):
        raise KernelPhaseError("--isolation must be above 0, and goes with --all-stars.")
    names = _names(inputs)
    tables = [name for name in names if name.lower().endswith(_TABLES)]
    tables += [] if positions is None else [os.fspath(positions)]
    if len(tables) + all_stars > 1:
        raise KernelPhaseError(f"{tables[0]}: give either one table of positions or --all-stars.")
    return run_survey(
        Survey(
            inputs=[name for name in names if name not in tables],
            output=Path(output),
            settings=replace(settings, maximum_cores=Settings.maximum_cores),  # for resuming
            calibrators=_names(calibrators),
            positions=Path(tables[0]) if tables else None,
            isolated=Isolated(int(max_stars), isolation) if all_stars else None,
            calibrators_per_star=int(calibrators_per_star),
            combine=combine,
            distinct=distinct,
            workers=workers,
            scheduler=scheduler,
            quiet=quiet,
        )
    )


def _names(paths: PathLike | Iterable[PathLike]) -> list[str]:
    listed = [paths] if isinstance(paths, str | os.PathLike) else paths
    try:
        return [os.fspath(path) for path in listed]
    except TypeError:
        raise KernelPhaseError("A survey reads files. Save the exposures, and name them.") from None


def _check_count(name: str, value: int, most: int | None = None) -> None:
    if not (isinstance(value, numbers.Integral) and 0 < value <= (most or value)):
        limit = f" and at most {most}" if most else ""
        raise KernelPhaseError(f"{name}={value!r} must be a whole number above 0{limit}.")
