"""From the user's inputs to the stars that each get a row, with names that do not clash."""

import hashlib
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from kernel_stage.base import Notice
from kernel_stage.product import SUFFIX, product_filename
from kernel_stage.reading import duplicate_notice
from kernel_stage.surveys._files import Files, Pass, file_status, open_files
from kernel_stage.surveys._inputs import Entry, file_of
from kernel_stage.surveys._journal import Record
from kernel_stage.surveys._positions import Position, read_positions
from kernel_stage.surveys._stars import Isolated, Listing, Source, place

log = logging.getLogger(__name__)

_LONGEST_NAME = 180  # bytes, so that a product's name suits every file system


@dataclass(frozen=True)
class Target:
    """One row. `errors` are those of its inputs; with no `science` left they are fatal."""

    name: str
    origin: Path
    science: tuple[Source, ...] = ()
    calibrators: tuple[Source, ...] = ()  # an association's own
    errors: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = ()
    asked_for: bool = True  # or only found in a frame, or a copy of another
    reported: bool = True  # or only a calibrator


def whole_files(
    entries: list[Entry], only_calibrators: list[Entry], plugin: str | None, run: Pass
) -> list[Target]:
    """Each exposure's own target, and each product of an association."""
    named = (path for e in entries + only_calibrators for path in e.science + e.calibrators)
    files = open_files(named, plugin, run)
    loose = {entry.origin for entry in entries if entry.science == (entry.origin,)}
    rows: dict[Path, Path] = {}  # for each exposure, the file that its row is named after
    for path in sorted(loose, key=lambda path: (path in files.replaced, path)):
        rows.setdefault(files.best(path), path)
    targets = []
    for entry in entries:
        row = rows[files.best(entry.origin)] if entry.origin in loose else entry.origin
        if row == entry.origin:
            targets.append(_whole(entry, files))
        elif _stem(row) != _stem(entry.origin):  # else the user would miss its name
            error = duplicate_notice(entry.origin.name, row.name).message
            targets.append(
                Target(_stem(entry.origin), entry.origin, errors=(error,), asked_for=False)
            )
    others = {(files.best(e.origin), e.product): e for e in only_calibrators}
    extra = [_whole(entry, files) for (path, _), entry in others.items() if path not in rows]
    return targets + [replace(target, reported=False) for target in extra]


def _whole(entry: Entry, files: Files) -> Target:
    def sources(members: tuple[Path, ...]) -> tuple[Source, ...]:
        best = dict.fromkeys(files.best(path) for path in members if path in files.checksums)
        return tuple(Source(path, files.checksums[path]) for path in best)

    members = entry.science + entry.calibrators
    errors = tuple(filter(None, [entry.error, *map(files.errors.get, members)]))
    name, notices = entry.product or _stem(entry.origin), files.notices(map(files.best, members))
    origin = files.best(entry.origin)
    return Target(name, origin, sources(entry.science), sources(entry.calibrators), errors, notices)


def stars_in_frames(
    entries: list[Entry],
    table: Path | None,
    isolated: Isolated | None,
    plugin: str | None,
    run: Pass,
) -> list[Target]:
    """The stars of a table of positions, or every isolated one, in each science exposure."""
    files = sorted({path for entry in entries for path in entry.science})
    positions = read_positions(table) if table else []
    wanted: dict[Path, list[Position]] = defaultdict(list, {path: [] for path in files})
    for position in sorted(positions, key=repr):
        for path in file_of(position, table, files) if table and position.file else files:
            wanted[path].append(position)
    opened = open_files(wanted, plugin, run)
    for left_out, kept in opened.replaced.items():
        wanted[kept] = list(dict.fromkeys(wanted[kept] + wanted.pop(left_out)))
    tasks = [Listing(p, file_status(p), plugin, tuple(wanted[p]), isolated) for p in sorted(wanted)]
    records = run("Finding stars", tasks)
    targets = [Target(_stem(e.origin), e.origin, errors=(e.error,)) for e in entries if e.error]
    placed = set()
    for task, record in zip(tasks, records, strict=True):
        notices = opened.notices([task.path])
        targets += [replace(target, notices=notices) for target in _in_frame(task, record)]
        placed |= {p for p, at in zip(task.positions, record.get("pixels", ()), strict=False) if at}
    for position in (p for p in positions if table and p not in placed):
        first, second = position.pixel or position.sky_deg or (0, 0)
        error = f"{table}: {first:.8g}, {second:.8g} falls in no readable frame. Check the row."
        name = position.name or f"{first:.8g}_{second:.8g}"
        targets.append(Target(name, Path(table or "").absolute(), errors=(error,)))
    return targets


def _in_frame(task: Listing, record: Record) -> Iterator[Target]:
    path, stem = task.path, _stem(task.path)
    if "error" in record:
        yield Target(stem, path, errors=(record["error"],))
        return
    if record["capped"]:
        log.warning("%s may hold more stars than were taken. Raise --max-stars.", path)
    if task.isolated and not record["found"]:
        yield Target(stem, path, errors=(f"{path}: holds no isolated star. Lower --isolation.",))
    if not record["has_wcs"] and any(position.sky_deg for position in task.positions):
        yield Target(stem, path, errors=(f"{path}: has no WCS. Give its stars by x and y.",))
    stars = [(p.name, pixel) for p, pixel in zip(task.positions, record["pixels"], strict=True)]
    stars += [("", pixel) for pixel in record["found"]]
    # The table may list a star under each product of the exposure.
    for label, pixel in dict.fromkeys((label, at and tuple(at)) for label, at in stars):
        if pixel is not None:
            source = Source(path, record["sha256"], (pixel[0], pixel[1]), label)
            name = f"{stem}_{label or place(pixel)}"
            yield Target(name, path, (source,), asked_for=task.isolated is None)


def named_apart(targets: list[Target]) -> list[Target]:
    """Names fit for files. Equal ones gain their folder's name, and then a hash of their origin."""

    def with_folder(target: Target) -> str:
        return f"{target.origin.parent.name}_{target.name}"

    def with_hash(target: Target) -> str:
        origin = ascii((target.origin, target.errors, [(s.pixel, s.label) for s in target.science]))
        digest = hashlib.sha256(ascii((origin, target.name)).encode()).hexdigest()[:8]
        return f"{_safe(target.name, _LONGEST_NAME - 9)}_{digest}"

    names = [_safe(target.name) for target in targets]
    for longer in (with_folder, with_hash):
        counts = Counter(name.casefold() for name in names)  # as macOS compares them
        names = [
            _safe(longer(target)) if counts[name.casefold()] > 1 else name
            for name, target in zip(names, targets, strict=True)
        ]
    return [replace(target, name=name) for name, target in zip(names, targets, strict=True)]


def _safe(name: str, longest: int = _LONGEST_NAME) -> str:
    plain = re.sub(r"[^\w.+-]+", "_", name).lstrip(".-") or "star"
    return plain.encode()[:longest].decode(errors="ignore")


def _stem(path: Path) -> str:
    return product_filename(path.name).removesuffix(f"_{SUFFIX}.asdf").removesuffix(".json")
