"""From the user's inputs to the stars that each get a row, with names that do not clash."""

import hashlib
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from kernel_stage.product import SUFFIX, product_filename
from kernel_stage.surveys._inputs import Entry, file_of
from kernel_stage.surveys._journal import Record, Task
from kernel_stage.surveys._library import Library
from kernel_stage.surveys._positions import Position, read_positions
from kernel_stage.surveys._stars import Isolated, Listing, Source, place

log = logging.getLogger(__name__)

Pass = Callable[[str, Sequence[Task]], list[Record]]

_LONGEST_NAME = 180  # bytes, so that a product's name suits every file system
_ONE_EPOCH_DAYS = 2.0  # longer joins more visits, but the wavefront and a companion move


@dataclass(frozen=True)
class Target:
    """One row. `errors` are those of its inputs; with no `science` left they are fatal."""

    name: str
    origin: Path
    science: tuple[Source, ...] = ()
    calibrators: tuple[Source, ...] = ()  # an association's own
    errors: tuple[str, ...] = ()
    asked_for: bool = True  # or only found in a frame
    reported: bool = True  # or only a calibrator


def whole_files(entries: list[Entry], plugin: str | None, run: Pass) -> list[Target]:
    """Each exposure's own target, and each product of an association."""
    paths = sorted({path for entry in entries for path in entry.science + entry.calibrators})
    records = run("Reading files", [Listing(path, _status(path), plugin) for path in paths])
    opened = dict(zip(paths, records, strict=True))

    def sources(members: tuple[Path, ...]) -> tuple[Source, ...]:
        return tuple(Source(p, opened[p]["sha256"]) for p in members if "error" not in opened[p])

    targets = []
    for entry in entries:
        members = entry.science + entry.calibrators
        errors = [entry.error, *(opened[path].get("error") for path in members)]
        name = entry.product or _stem(entry.origin)
        science, psf = sources(entry.science), sources(entry.calibrators)
        targets.append(Target(name, entry.origin, science, psf, tuple(filter(None, errors))))
    return targets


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
    tasks = [Listing(p, _status(p), plugin, tuple(wanted[p]), isolated) for p in sorted(wanted)]
    records = run("Finding stars", tasks)
    targets = [Target(_stem(e.origin), e.origin, errors=(e.error,)) for e in entries if e.error]
    placed = set()
    for task, record in zip(tasks, records, strict=True):
        targets += _in_frame(task, record)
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
    for label, pixel in stars + [("", pixel) for pixel in record["found"]]:
        if pixel is not None:
            source = Source(path, record["sha256"], (pixel[0], pixel[1]), label)
            name = f"{stem}_{label or place(pixel)}"
            yield Target(name, path, (source,), asked_for=task.isolated is None)


def combined(targets: list[Target], library: Library) -> list[Target]:
    """One target for a star's exposures in one mode and epoch. Associations stay as they are."""
    facts = library.facts
    loose = {
        t.science[0]: t
        for t in targets
        if t.reported and t.science and t.science[0].path == t.origin
    }
    merged = [t for t in targets if not t.science or loose.get(t.science[0]) is not t]
    while loose:
        first, target = next(iter(loose.items()))
        group = [
            source
            for source in library.same_star(first)
            if source in loose
            and facts[source].mode == facts[first].mode
            and not abs(facts[source].mjd - facts[first].mjd) > _ONE_EPOCH_DAYS
        ]
        merged.append(replace(target, science=tuple(sorted(group, key=repr))))
        for source in group:
            del loose[source]
    return merged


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


def _status(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
