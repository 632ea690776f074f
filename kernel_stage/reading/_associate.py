"""Writing an association from files' headers."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kernel_stage.base import KernelPhaseError
from kernel_stage.reading._exposures import file_header
from kernel_stage.reading._fits import FitsFile
from kernel_stage.reading._level import text

_MODE_KEYS = ("INSTRUME", "FILTER", "PUPIL")


@dataclass(frozen=True)
class _Member:
    path: Path
    star: str
    mode: tuple[str, ...]
    is_psf: bool
    program: str


def build_association(
    paths: Sequence[Path],
    folder: Path,
    calibrators: Collection[Path] = (),
    stars: Collection[str] = (),
) -> tuple[dict[str, Any], list[str]]:
    """One product for each target, with the calibrators of its modes; and what to tell the user.

    A calibrator has IS_PSF, is among `calibrators`, or is of one of the named `stars`.
    """
    named = {path.resolve() for path in calibrators}
    members = [
        _member(path, path in named, stars)
        for path in sorted({path.resolve() for path in paths} | named)
    ]
    if missing := {s.upper() for s in stars} - {member.star.upper() for member in members}:
        found = ", ".join(sorted({member.star for member in members}))
        raise KernelPhaseError(f"No file is of the star {missing.pop()}. The stars are {found}.")
    targets: dict[str, list[_Member]] = defaultdict(list)
    for member in members:
        if not member.is_psf:
            targets[member.star].append(member)
    if not targets:
        raise KernelPhaseError(f"{members[0].path}: it and every other file is a calibrator.")
    products: list[dict[str, Any]] = []
    remarks, used = [], set()
    for star, science in sorted(targets.items()):
        modes = {member.mode for member in science}
        psfs = [member for member in members if member.is_psf and member.mode in modes]
        used |= set(psfs)
        for mode in sorted(modes - {member.mode for member in psfs}):
            remarks.append(f"{star} has no calibrator in {' '.join(mode)}; see --calibrators.")
        name = re.sub(r"[^\w+.-]+", "-", star).strip("-.").lower() or "target"
        while name in [product["name"] for product in products]:
            name += "-2"
        products.append({"name": name, "members": [_entry(m, folder) for m in science + psfs]})
    remarks += [
        f"{m.path.name} fits no target's mode." for m in members if m.is_psf and m not in used
    ]
    return {
        "asn_type": "None",
        "asn_rule": "DMS_Level3_Base",
        "asn_id": "a3001",
        "asn_pool": "none",
        "program": members[0].program,
        "target": "none",
        "constraints": "No constraints",
        "products": products,
    }, remarks


def _member(path: Path, is_named: bool, stars: Collection[str]) -> _Member:
    header = file_header(FitsFile(path))
    if not text(header, "INSTRUME"):
        raise KernelPhaseError(f"{path}: names no instrument (INSTRUME). Give JWST products.")
    star = str(header.get("TARGPROP") or header.get("TARGNAME") or path.name.split(".")[0]).strip()
    marked = header.get("IS_PSF") is True or text(header, "IS_PSF") in ("T", "TRUE")
    is_psf = marked or is_named or star.upper() in {name.upper() for name in stars}
    mode = tuple(filter(None, (text(header, key) for key in _MODE_KEYS)))
    return _Member(path, star, mode, is_psf, str(header.get("PROGRAM") or "noprogram"))


def _entry(member: _Member, folder: Path) -> dict[str, str]:
    name = Path(os.path.relpath(member.path, folder.resolve())).as_posix()
    return {"expname": name, "exptype": "psf" if member.is_psf else "science"}
