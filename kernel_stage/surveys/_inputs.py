"""What the user named, as files and associations in a fixed order."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from kernel_stage.base import KernelPhaseError
from kernel_stage.reading import as_list, expand_paths, is_association, read_association
from kernel_stage.surveys._positions import Position

_IN_A_FOLDER = ("*_cal.fits", "*_calints.fits", "*_cal.fits.gz", "*_calints.fits.gz")


@dataclass(frozen=True, order=True)
class Entry:
    """One exposure, or one product of an association. `error` says why it cannot be used."""

    origin: Path
    product: str = ""
    science: tuple[Path, ...] = ()
    calibrators: tuple[Path, ...] = ()
    error: str = ""


def read_entries(inputs: Iterable[str | Path]) -> list[Entry]:
    """Each file once, however often and in whatever order it was named."""
    entries: set[Entry] = set()
    for source in inputs:
        try:
            paths = [file for path in expand_paths(source) for file in _files_in(path)]
        except KernelPhaseError as error:
            entries.add(Entry(Path(source).absolute(), error=str(error)))
            continue
        entries.update(entry for path in paths for entry in _entries_in(absolute(path)))
    return sorted(entries)


def absolute(path: Path) -> Path:
    """A link keeps its own name, which is the one that the user knows."""
    return path.parent.resolve() / path.name


def file_of(position: Position, table: Path, files: list[Path]) -> list[Path]:
    """The files that a row names: among the inputs, else beside the table or in this folder."""
    named = Path(position.file.replace("\\", "/")).expanduser()
    given = [file for file in files if file.parts[-len(named.parts) :] == named.parts]
    places = [table.parent / named, named]
    return given or [absolute(next((place for place in places if place.exists()), places[0]))]


def _files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = {file for pattern in _IN_A_FOLDER for file in path.glob(pattern)}
    if not files:
        raise KernelPhaseError(f"{path}: holds no cal or calints file. Name the files themselves.")
    # A cal file is the mean of its calints, which tells more.
    return [
        file
        for file in files
        if "_cal.fits" not in file.name
        or file.with_name(file.name.replace("_cal.fits", "_calints.fits")) not in files
    ]


def _entries_in(path: Path) -> Iterator[Entry]:
    if not is_association(path):
        yield Entry(path, science=(path,))
        return
    try:
        jobs = read_association(path)
    except KernelPhaseError as error:
        yield Entry(path, error=str(error))
        return
    for job in jobs:
        science, psf = (
            sorted(set(map(absolute, as_list(m)))) for m in (job.science, job.calibrators)
        )
        yield Entry(path, job.name or "", tuple(science), tuple(psf))
