"""Writing an association from files' headers."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kernel_stage.base import KernelPhaseError, Notice
from kernel_stage.instruments import registry
from kernel_stage.reading._duplicates import Fingerprint, duplicate_notice, duplicates
from kernel_stage.reading._exposures import described_exposure, file_header, identify
from kernel_stage.reading._fits import FitsFile
from kernel_stage.reading._level import MODE_KEYS, is_set, star_name, text
from kernel_stage.reading._sift import exposures_in, sift

_AS_CALIBRATED = {"S_FLAT": "COMPLETE", "S_WCS": "COMPLETE"}


@dataclass(frozen=True)
class _Member:
    path: Path
    star: str
    mode: tuple[str, ...]
    is_psf: bool
    program: str
    is_rate: bool
    fingerprint: Fingerprint | None
    refusal: str  # why the step cannot use it, if it has no fingerprint


def build_association(
    paths: Sequence[Path],
    folder: Path,
    calibrators: Collection[Path] = (),
    stars: Collection[str] = (),
) -> tuple[dict[str, Any], list[str]]:
    """One product for each target, with the calibrators of its modes; and what to tell the user.

    A calibrator has IS_PSF, is among `calibrators`, or is of one of the named `stars`.
    """
    named = _files(calibrators)
    wanted, notices = sift(sorted(_files(paths) | named))
    members, refused = _usable([_member(path, path in named, stars) for path in wanted])
    members, repeated = _once_each(members)
    remarks = [f"[{notice.code}] {notice.message}" for notice in notices + repeated] + refused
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
    used = set()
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


def _files(paths: Collection[Path]) -> set[Path]:
    listed = (exposures_in(path) if path.is_dir() else [path] for path in paths)
    return {file.resolve() for files in listed for file in files}


def _member(path: Path, is_named: bool, stars: Collection[str]) -> _Member:
    file = FitsFile(path)
    header = file_header(file)
    if not text(header, "INSTRUME"):
        raise KernelPhaseError(f"{path}: names no instrument (INSTRUME). Give JWST products.")
    star = (star_name(header) or path.name.split(".")[0]).strip()
    is_psf = is_set(header, "IS_PSF") or is_named or star.upper() in {n.upper() for n in stars}
    mode = tuple(filter(None, (text(header, key) for key in MODE_KEYS)))
    program = str(header.get("PROGRAM") or "noprogram")
    is_rate = any(text(header, key) != done for key, done in _AS_CALIBRATED.items())
    return _Member(path, star, mode, is_psf, program, is_rate, *_inspected(file, header))


def _inspected(file: FitsFile, header: dict[str, Any]) -> tuple[Fingerprint | None, str]:
    """Rate files pass, since the association may be for the pipeline."""
    try:
        if claim := registry().read(file.path, None):
            return Fingerprint.of(claim[1]), ""
        registry().identify(header, None)
    except KernelPhaseError:  # two plugins claim it, which the step's parameter will settle
        return None, ""
    try:
        dimensions = len(file.plane_shape("SCI"))
        plugin, instrument = identify(header | _AS_CALIBRATED, file.headers, dimensions, None)
    except KernelPhaseError as error:
        return None, f"{file.path.name}: {error}"
    exposure = described_exposure(file.path.name, header, file, None, plugin, instrument)
    return Fingerprint.of(exposure), ""


def _usable(members: list[_Member]) -> tuple[list[_Member], list[str]]:
    """One member that the step refuses would cost the whole product."""
    if not all(member.is_rate or member.refusal for member in members):
        members = [
            replace(m, refusal=m.refusal or f"{m.path.name}: is a rate file among cal files.")
            if m.is_rate
            else m
            for m in members
        ]
    if all(member.refusal for member in members):
        raise KernelPhaseError(members[0].refusal)
    remarks = [f"{member.refusal} It was left out." for member in members if member.refusal]
    return [member for member in members if not member.refusal], remarks


def _once_each(members: list[_Member]) -> tuple[list[_Member], list[Notice]]:
    """An exposure is a calibrator if any of its products was marked or named as one."""
    prints = {member: member.fingerprint for member in members if member.fingerprint}
    known = list(prints)
    twins = {known[i]: known[j] for i, j in sorted(duplicates(list(prints.values())).items())}
    marked = {kept for left_out, kept in twins.items() if left_out.is_psf}
    return (
        [replace(m, is_psf=m.is_psf or m in marked) for m in members if m not in twins],
        [duplicate_notice(left_out.path.name, kept.path.name) for left_out, kept in twins.items()],
    )


def _entry(member: _Member, folder: Path) -> dict[str, str]:
    name = Path(os.path.relpath(member.path, folder.resolve())).as_posix()
    return {"expname": name, "exptype": "psf" if member.is_psf else "science"}
