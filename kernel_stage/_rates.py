"""The pipeline's bookkeeping: which rate files to calibrate, and which searches then follow."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jwst.lib.suffix import remove_suffix

from kernel_stage.base import KernelPhaseError
from kernel_stage.reading import Input, Job, header_of, is_auxiliary, is_set, name_of


@dataclass(frozen=True)
class Rate:
    """One exposure, with what Image2Pipeline would know of it from its association."""

    source: Input
    name: str
    backgrounds: tuple[Input, ...]
    table: str
    pool: str

    def as_product(self) -> dict[str, Any]:
        """As an image2 association holds it."""
        roles = [(self.source, "science"), *((one, "background") for one in self.backgrounds)]
        members = [
            {"expname": str(one) if isinstance(one, Path) else one, "exptype": role}
            for one, role in roles
        ]
        return {"name": self.name, "members": members}


def rates_in(jobs: list[Job]) -> dict[Hashable, Rate]:
    """Each exposure once, by its `identity`. Where it is science, it has its backgrounds."""
    rates: dict[Hashable, Rate] = {}
    for job in jobs:
        for source in job.science:
            name = file_stem(job.name if job.is_image2 and len(job.science) == 1 else source)
            rate = Rate(source, name, job.backgrounds, job.table, job.pool)
            rates.setdefault(identity(source), rate)
    for job in jobs:
        for source in job.calibrators:
            rate = Rate(source, file_stem(source), (), job.table, job.pool)
            rates.setdefault(identity(source), rate)
    return rates


def check_rates(rates: list[Rate]) -> None:
    """Before anything is written."""
    names = [rate.name for rate in rates]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise KernelPhaseError(f"{twice}: two inputs would give one cal file. Rename one.")
    for source in (one for rate in rates for one in (rate.source, *rate.backgrounds)):
        if isinstance(source, str | Path) and not Path(source).is_file():
            raise KernelPhaseError(f"{source}: there is no such file. Check the path.")


def searches(jobs: list[Job], extra: list[Job], done: Mapping[Hashable, Input]) -> list[Job]:
    """The jobs on the cal files. The exposures of `extra` calibrate them all.

    An image2 association calls every exposure science, so there the headers give the roles.
    """
    if jobs[0].is_image2:
        headers = [header_of(job.science[0]) for job in jobs]
        stars = [(j, h) for j, h in zip(jobs, headers, strict=True) if not is_auxiliary(h)]
        marked = [job for job, header in stars if is_set(header, "IS_PSF")]
        targets = [job for job, header in stars if not is_set(header, "IS_PSF")]
        jobs, extra = (targets, extra + marked) if targets else (marked, extra)
    shared = tuple(source for job in extra for source in job.science + job.calibrators)

    def calibrated(sources: tuple[Input, ...]) -> tuple[Input, ...]:
        return tuple(done[identity(source)] for source in sources)

    return [
        replace(j, science=calibrated(j.science), calibrators=calibrated(j.calibrators + shared))
        for j in jobs
    ]


def identity(source: Input) -> Hashable:
    """Equal for two names of one file."""
    return Path(source).resolve() if isinstance(source, str | os.PathLike) else id(source)


def file_stem(source: Input | None) -> str:
    """The name without its folder, extension and JWST suffix."""
    name = name_of(source).removesuffix(".gz")
    for extension in (".fits", ".asdf"):
        name = name.removesuffix(extension)
    return str(remove_suffix(name.removesuffix("_kerphase"))[0])
