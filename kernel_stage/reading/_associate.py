"""Writing an association from files' headers."""

import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kernel_stage.base import KernelPhaseError, Notice
from kernel_stage.instruments import Exposure, Instrument, registry
from kernel_stage.reading._duplicates import Fingerprint, duplicate_notice, duplicates
from kernel_stage.reading._exposures import described_exposure, file_header, identify
from kernel_stage.reading._fits import FitsFile
from kernel_stage.reading._footprint import Aim, by_target, not_held, off_target, off_target_notice
from kernel_stage.reading._level import MODE_KEYS, is_set, star_name, text
from kernel_stage.reading._psf_library import PsfLibrary, split_libraries
from kernel_stage.reading._sift import exposures_among, sift
from kernel_stage.reading._wcs import gwcs_in, sky_function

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
    instrument: Instrument | None
    aim: Aim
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
    wanted, libraries = split_libraries(wanted)
    if not wanted:
        raise KernelPhaseError(f"{libraries[0].path}: is a PSF library. Give exposures too.")
    members, refused = _usable([_member(path, path in named, stars) for path in wanted])
    members, repeated = _once_each(members)
    if missing := {s.upper() for s in stars} - {member.star.upper() for member in members}:
        found = ", ".join(sorted({member.star for member in members}))
        raise KernelPhaseError(f"No file is of the star {missing.pop()}. The stars are {found}.")
    members, missed, unseen = _on_target(members, named)
    remarks = [f"[{n.code}] {n.message}" for n in notices + repeated + missed] + refused + unseen
    unmarked = [member for member in members if not member.is_psf]
    if not unmarked:
        cause = (
            unseen[0] if unseen else f"{members[0].path}: it and every other file is a calibrator."
        )
        raise KernelPhaseError(cause)
    targets = [[unmarked[i] for i in group] for group in by_target([m.aim for m in unmarked])]
    products: list[dict[str, Any]] = []
    used = set()
    for science in sorted(targets, key=lambda science: science[0].star):
        star, modes = science[0].star, {member.mode for member in science}
        psfs = [member for member in members if member.is_psf and member.mode in modes]
        used |= set(psfs)
        serving = [one for one in libraries if any(_serves(one, m) for m in science)]
        served = {m.mode for m in science if any(_serves(one, m) for one in serving)}
        for mode in sorted(modes - served - {member.mode for member in psfs}):
            remarks.append(f"{star} has no calibrator in {' '.join(mode)}; see --calibrators.")
        name = re.sub(r"[^\w+.-]+", "-", star).strip("-.").lower() or "target"
        while name in [product["name"] for product in products]:
            name += "-2"
        entries = [_entry(member.path, member.is_psf, folder) for member in science + psfs]
        entries += [_entry(library.path, True, folder) for library in serving]
        products.append({"name": name, "members": entries})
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
    return {file.resolve() for file in exposures_among(paths)}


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
    exposure, refusal = _inspected(file, header)
    unknown = Aim(star, None, False, False, False, "", "", None, 0)
    aim = replace(Aim.of(exposure), star=star) if exposure else unknown
    fingerprint = Fingerprint.of(exposure) if exposure else None
    instrument = exposure.instrument if exposure else None
    return _Member(
        path, star, mode, is_psf, program, is_rate, fingerprint, instrument, aim, refusal
    )


def _inspected(file: FitsFile, header: dict[str, Any]) -> tuple[Exposure | None, str]:
    """Rate files pass, since the association may be for the pipeline."""
    try:
        if claim := registry().read(file.path, None):
            return claim[1], ""
        registry().identify(header, None)
    except KernelPhaseError:  # two plugins claim it, which the step's parameter will settle
        return None, ""
    try:
        dimensions = len(file.plane_shape("SCI"))
        plugin, instrument = identify(header | _AS_CALIBRATED, file.headers, dimensions, None)
    except KernelPhaseError as error:
        return None, f"{file.path.name}: {error}"
    to_sky = sky_function(gwcs_in(file.raw("ASDF")), header, file.shape)
    return described_exposure(file.path.name, header, file, to_sky, plugin, instrument), ""


def _on_target(
    members: list[_Member], named: set[Path]
) -> tuple[list[_Member], list[Notice], list[str]]:
    """Those that hold their target, a warning for the rest, and the targets that none holds.

    A file that was `named` as a calibrator stays, since its field stars may be what is meant.
    """
    aims = [member.aim for member in members]
    missed = {index for index in off_target(aims) if members[index].path not in named}
    unseen = [
        f"{members[group[0]].path.name}: {not_held(aims[group[0]].star, len(group))}"
        for group in by_target(aims)
        if missed.issuperset(group)
    ]
    notices = [off_target_notice([members[i].path.name for i in missed])] if missed else []
    return [m for index, m in enumerate(members) if index not in missed], notices, unseen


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


def _serves(library: PsfLibrary, member: _Member) -> bool:
    return member.instrument is not None and library.serves(member.instrument)


def _entry(path: Path, is_psf: bool, folder: Path) -> dict[str, str]:
    name = Path(os.path.relpath(path, folder.resolve())).as_posix()
    return {"expname": name, "exptype": "psf" if is_psf else "science"}
