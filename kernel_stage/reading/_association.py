"""Reading associations, as the pipeline writes them and as people edit them."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

from kernel_stage.base import KernelPhaseError
from kernel_stage.reading._jobs import Job


def is_association(source: object) -> bool:
    """Whether this is a path to a JSON file."""
    return isinstance(source, str | Path) and Path(source).suffix.lower() == ".json"


def read_association(path: str | Path, missing_ok: bool = False) -> list[Job]:
    """One job for each product. Members other than science, psf and background are passed over."""
    path = Path(path)
    try:
        tree = json.loads(path.read_bytes())  # bytes, so that json finds the encoding and any mark
    except FileNotFoundError:
        raise KernelPhaseError(f"{path}: there is no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        raise KernelPhaseError(f"{path}: cannot be read as an association ({error}).") from None
    return association_jobs(tree, path, missing_ok)


def association_jobs(tree: Any, path: Path, missing_ok: bool = False) -> list[Job]:
    """The jobs of an association whose members are relative to the folder of `path`."""
    products = _entries(tree, "products")
    if not products:
        raise KernelPhaseError(f"{path}: has no products. `kernel-stage associate` writes one.")
    kind = f"{_get(tree, 'asn_type')} {_get(tree, 'asn_rule')}".lower()
    is_image2 = any(word in kind for word in ("image2", "level2", "lv2"))
    pool = str(_get(tree, "asn_pool") or "none")
    missing_ok |= len(products) > 1  # only the product that lacks the file need fail
    jobs = [_job(one, path, index, len(products), missing_ok) for index, one in enumerate(products)]
    jobs = [replace(job, table=path.name, pool=pool, is_image2=is_image2) for job in jobs]
    names = [job.name for job in jobs]
    if repeated := next((name for name in names if names.count(name) > 1), None):
        raise KernelPhaseError(f"{path}: has two products named {repeated}. Rename one.")
    return jobs


def _job(product: Any, path: Path, index: int, count: int, missing_ok: bool) -> Job:
    unnamed = path.stem.removesuffix("_asn") + (f"_{index}" if count > 1 else "")
    # Only the last part counts: a product's name must not lead out of the output folder.
    given = "".join(filter(str.isprintable, str(_get(product, "name") or ""))).strip()
    name = PureWindowsPath(given).name or unnamed
    members: dict[str, list[Path]] = {"science": [], "psf": [], "background": []}
    for member in _entries(product, "members"):
        role = str(_get(member, "exptype") or "").strip().lower()
        if not role:
            raise KernelPhaseError(
                f"{path}: a member of {name} has no exptype. Set science or psf."
            )
        if role in members:
            optional = missing_ok or role == "background"  # only the pipeline opens those
            members[role].append(_member_path(_get(member, "expname"), path, optional))
    if not members["science"]:
        raise KernelPhaseError(
            f"{path}: the product {name} has no science member. Give the target exptype science."
        )
    science, psf, backgrounds = map(tuple, members.values())
    return Job(science, psf, name, backgrounds)


def _member_path(name: object, path: Path, optional: bool) -> Path:
    if not isinstance(name, str) or not name.strip():
        raise KernelPhaseError(f"{path}: a member has no expname. Give its file's name.")
    for spelling in (name, name.strip().replace("\\", "/")):
        if (member := path.parent / Path(spelling).expanduser()).is_file():
            return member
    if optional:
        return member
    raise KernelPhaseError(
        f"{path}: the member {name} is missing from {path.parent.resolve()}. "
        "Put it there, or correct its expname."
    )


def _get(node: Any, key: str) -> Any:
    if not isinstance(node, Mapping):
        return None
    return next((value for name, value in node.items() if name.strip().lower() == key), None)


def _entries(node: Any, key: str) -> list[Any]:
    value = _get(node, key)
    return value if isinstance(value, list) else []
