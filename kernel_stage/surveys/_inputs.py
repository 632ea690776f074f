"""What the user named, as files and associations in a fixed order."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from kernel_stage.base import KernelPhaseError
from kernel_stage.reading import (
    as_list,
    expand_paths,
    exposures_in,
    is_association,
    read_association,
    sift,
)
from kernel_stage.surveys._positions import Position

log = logging.getLogger(__name__)


@dataclass(frozen=True, order=True)
class Entry:
    """One exposure, or one product of an association. `error` says why it cannot be used."""

    origin: Path
    product: str = ""
    science: tuple[Path, ...] = ()
    calibrators: tuple[Path, ...] = ()
    error: str = ""


def read_entries(inputs: Iterable[str | Path], keep_backgrounds: bool = False) -> list[Entry]:
    """Each file once, however often and in whatever order it was named."""
    entries: set[Entry] = set()
    paths: set[Path] = set()
    for source in inputs:
        try:
            for path in expand_paths(source):
                paths.update(map(absolute, exposures_in(path) if path.is_dir() else [path]))
        except KernelPhaseError as error:
            entries.add(Entry(Path(source).absolute(), error=str(error)))
    wanted = _sifted(paths, keep_backgrounds)
    return sorted(entries | {entry for path in wanted for entry in _entries_in(path)})


def _sifted(paths: Iterable[Path], keep_backgrounds: bool = False) -> tuple[Path, ...]:
    kept, notices = sift(sorted(set(map(absolute, paths))), keep_backgrounds)
    for notice in notices:
        log.warning("%s", notice.message)
    return tuple(kept)


def absolute(path: Path) -> Path:
    """A link keeps its own name, which is the one that the user knows."""
    return path.parent.resolve() / path.name


def file_of(position: Position, table: Path, files: list[Path]) -> list[Path]:
    """The files that a row names: among the inputs, else beside the table or in this folder."""
    named = Path(position.file.replace("\\", "/")).expanduser()
    given = [file for file in files if file.parts[-len(named.parts) :] == named.parts]
    places = [table.parent / named, named]
    return given or [absolute(next((place for place in places if place.exists()), places[0]))]


def _entries_in(path: Path) -> Iterator[Entry]:
    if not is_association(path):
        yield Entry(path, science=(path,))
        return
    try:
        jobs = read_association(path, missing_ok=True)
    except KernelPhaseError as error:
        yield Entry(path, error=str(error))
        return
    for job in jobs:
        science, psf = (_sifted(as_list(members)) for members in (job.science, job.calibrators))
        yield Entry(path, job.name or "", science, psf)
