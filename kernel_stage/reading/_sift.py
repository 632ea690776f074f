"""Picking the exposures out of all that an archive delivers with them."""

import logging
import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from astropy.io import fits

from kernel_stage.base import KernelPhaseError, Notice
from kernel_stage.instruments import Exposure
from kernel_stage.reading._level import is_set, text
from kernel_stage.reading._models import model_header

log = logging.getLogger(__name__)

T = TypeVar("T")

_CALIBRATED, _RATES = {"cal", "calints", "crf", "crfints"}, {"rate", "rateints"}
_RAW = {"uncal", "ramp", "trapsfilled", "stream", "bsub", "bsubints"}
_DERIVED = {"i2d", "segm", "psfstack", "psfalign", "psfsub", "ami", "amiavg", "aminorm", "amilg"}
_DERIVED |= {"ami-oi", "amimulti-oi", "aminorm-oi", "x1d", "x1dints", "s2d", "s3d"}
_NOT_DATA = {".jpg", ".png", ".html", ".txt", ".log", ".csv", ".ecsv", ".tsv"}
_ENDING = re.compile(r"(.*)_([a-z0-9-]+)\.fits(?:\.gz)?", re.IGNORECASE)
_FROM_MAST = re.compile(r"jw\d{5}")
_ARCHIVE_TABLE = re.compile(r"_(cat|phot|whtlt)\.ecsv$|_pool\.csv$|^manifest", re.IGNORECASE)
_POINTING = re.compile(r"ACQ|CONFIRM|^NRS_(W|MS)ATA|^FGS_(ID|TRACK|FINEGUIDE)")
_MOST_NAMED = 5  # in the warning; a visit's by-products would fill a screen


def exposures_among(paths: Iterable[Path]) -> list[Path]:
    """The files, and the exposures of the folders.

    An archive gives its stage-3 products folders too, so one without exposures is an error only
    if there is nothing else.
    """
    listed = {path: _exposures_in(path) if path.is_dir() else [path] for path in paths}
    empty = [path for path, files in listed.items() if not files]
    if empty and len(empty) == len(listed):
        raise KernelPhaseError(
            f"{empty[0]}: holds no cal or calints file. Name the files themselves."
        )
    if empty:
        log.warning("%d folder(s) hold no cal or calints file, such as %s.", len(empty), empty[0])
    return [file for files in listed.values() for file in files]


def _exposures_in(folder: Path) -> list[Path]:
    """The files of a folder; if it has none, those below it, where MAST puts each on its own."""
    names = [f"*_{ending}.fits{zipped}" for ending in ("cal", "calints") for zipped in ("", ".gz")]
    for search in (folder.glob, folder.rglob):
        found = {path for name in names for path in search(name) if not path.name.startswith("._")}
        if found:
            return sorted(found)
    return []


def is_archive_table(path: Path) -> bool:
    """Whether the pipeline or the archive gives a table this name, and no user chose its rows."""
    return bool(_FROM_MAST.match(path.name) or _ARCHIVE_TABLE.search(path.name))


def sift(sources: Sequence[T], keep_backgrounds: bool = False) -> tuple[list[T], list[Notice]]:
    """The sources less what a wide pattern also catches, and a warning that names that.

    If nothing would be left all are kept, to be refused for their own reasons.
    """
    if len(sources) < 2:
        return list(sources), []
    names = [name_of(source) for source in sources]
    unwanted = [
        by_name or is_auxiliary(header_of(source), keep_backgrounds)
        for source, by_name in zip(sources, _by_products(names), strict=True)
    ]
    if all(unwanted) or not any(unwanted):
        return list(sources), []
    passed = sorted(name for name, out in zip(names, unwanted, strict=True) if out)
    listed = ", ".join(passed[:_MOST_NAMED]) + (", ..." if len(passed) > _MOST_NAMED else "")
    message = (
        f"{len(passed)} file(s) were passed over as acquisition images, backgrounds or "
        f"by-products: {listed}"
    )
    kept = [source for source, out in zip(sources, unwanted, strict=True) if not out]
    return kept, [Notice("passed-over", message)]


def is_auxiliary(header: Mapping[str, Any], keep_backgrounds: bool = False) -> bool:
    """Whether the exposure was taken to point the telescope, or of the empty sky."""
    is_background = is_set(header, "BKGDTARG") and not keep_backgrounds
    return is_background or bool(_POINTING.search(text(header, "EXP_TYPE")))


def header_of(source: Any) -> Mapping[str, Any]:
    """A file's or a model's primary keywords. Empty if unreadable: its reader will say why."""
    if not isinstance(source, str | os.PathLike):
        return model_header(source) if hasattr(source, "instance") else {}
    try:
        with warnings.catch_warnings(action="ignore"), Path(source).open("rb") as file:
            return dict(fits.getheader(file))
    except Exception:  # astropy has many errors for a damaged file
        return {}


def name_of(source: Any) -> str:
    """The file's name, without its folder."""
    if isinstance(source, str | os.PathLike):
        return Path(source).name
    if isinstance(source, Exposure):
        return source.name
    return str(getattr(getattr(source, "meta", None), "filename", None) or "model")


def _by_products(names: list[str]) -> list[bool]:
    """Beside calibrated files, or failing those rate files: their other stages and previews."""
    matches = [_ENDING.fullmatch(name) for name in names]
    parts = [(match[1], match[2].lower()) if match else ("", "") for match in matches]
    wanted = _CALIBRATED if any(ending in _CALIBRATED for _, ending in parts) else _RATES
    stems = {stem for stem, ending in parts if ending in wanted}

    def is_by_product(name: str, stem: str, ending: str) -> bool:
        if stem in stems and ending in (_RATES | _RAW | _DERIVED) - wanted:
            return True
        if _FROM_MAST.match(name) and (ending in _RAW | _DERIVED or name.endswith("_asn.json")):
            return True
        return Path(name).suffix.lower() in _NOT_DATA

    return [bool(stems) and is_by_product(n, *p) for n, p in zip(names, parts, strict=True)]
