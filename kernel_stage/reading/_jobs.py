"""What the Step was given, as jobs: science exposures, their calibrators and a name."""

import glob
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from kernel_stage.base import KernelPhaseError, PathLike
from kernel_stage.instruments import Exposure


class DataModel(Protocol):
    """An ImageModel or a CubeModel. stdatamodels has no types, and the science runs without it."""

    @property
    def meta(self) -> Any:
        """Its keywords, as attributes."""

    @property
    def instance(self) -> Mapping[str, Any]:
        """Its whole tree."""


Input = PathLike | DataModel | Exposure
Inputs = Input | Sequence[Input]


@dataclass(frozen=True)
class Job:
    """One product's inputs: paths, data models or exposures."""

    science: tuple[Input, ...]
    calibrators: tuple[Input, ...] = ()
    name: str | None = None  # an association's product name
    # The rest is for the pipeline, which takes rate files.
    backgrounds: tuple[Input, ...] = ()  # of the science exposures
    table: str = "singleton"  # the association's file and pool, or Image2Pipeline's word for none
    pool: str = "singleton"
    is_image2: bool = False  # then `name` is also that of the cal file


def expand_paths(sources: Input | Iterable[Input] | None, folder: PathLike = "") -> list[Any]:
    """Comma-separated paths and globs, or a list of those and of models, as a flat list.

    A relative name is looked for in the current folder, then in `folder`.
    """
    if sources is None:
        return []
    if isinstance(sources, str | os.PathLike):
        text = os.fspath(sources)
        parts = [text] if Path(text).is_file() else [part.strip() for part in text.split(",")]
        return [path for part in parts if part for path in _matches(part, Path(folder))]
    if isinstance(sources, Iterable) and not hasattr(sources, "instance"):
        return [path for source in sources for path in expand_paths(source, folder)]
    return [sources]


def _matches(pattern: str, folder: Path) -> list[Path]:
    expanded = Path(pattern).expanduser()
    for root in (Path(), folder):
        if (root / expanded).exists():
            return [root / expanded]
        if found := sorted(glob.glob(str(expanded), root_dir=root)):  # noqa: PTH207
            return [root / name for name in found]
    raise KernelPhaseError(f"{pattern}: there is no such file. Check the path or the pattern.")


def as_list(sources: Inputs | None) -> list[Any]:
    """One source or many, as a list."""
    if sources is None:
        return []
    if isinstance(sources, Sequence) and not isinstance(sources, str):
        return list(sources)
    return [sources]
