"""Arrays that are slow to compute, kept in memory and on disk. Any fault costs only time."""

import hashlib
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from kernel_stage.base import Array, Memo, atomic_path

log = logging.getLogger(__name__)

Arrays = dict[str, Array]

_IN_MEMORY = 24
_ON_DISK = 150  # entries of up to 15 MB
_memory = Memo(_IN_MEMORY)  # each entry counts as one


@dataclass(frozen=True)
class Cache:
    """A folder of results; by default the user's cache folder."""

    folder: str | None = None

    def get(self, compute: Callable[..., Arrays], *arguments: Any) -> Arrays:
        """`compute(*arguments)`. The arguments' reprs and this package's code make the key."""
        described = repr((compute.__name__, arguments, _code_digest()))
        key = hashlib.sha256(described.encode()).hexdigest()[:32]
        folder = self._folder()

        def stored() -> Arrays:
            arrays = _load(folder, key)
            if arrays is None:
                arrays = compute(*arguments)
                _store(folder, key, arrays)
            return arrays

        return _memory.get((folder, key), stored, lambda _: 1)

    def _folder(self) -> Path | None:
        try:
            if self.folder:
                return Path(self.folder).expanduser()
            return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kernel-stage"
        except RuntimeError:  # no home folder
            return None


@cache
def _code_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


def _load(folder: Path | None, key: str) -> Arrays | None:
    if folder is None:
        return None
    try:
        with (path := folder / f"model-{key}.npz").open("rb") as file:
            arrays = dict(np.load(file))  # reading each member checks its CRC
        with suppress(OSError):  # what is in use is the last to be cleared away
            os.utime(path)
        return arrays if str(arrays.pop("key")) == key else None
    except Exception as error:  # damage shows up as many kinds of error
        log.debug("No usable cache entry %s: %s", key, error)
        return None


def _store(folder: Path | None, key: str, arrays: Arrays) -> None:
    if folder is None:
        return
    members: dict[str, Any] = {"key": key, **arrays}
    try:
        with atomic_path(folder / f"model-{key}.npz") as scratch:
            np.savez(scratch, **members)
        entries = sorted(folder.glob(f"model-{'?' * len(key)}.npz"), key=os.path.getmtime)
        for old in entries[:-_ON_DISK]:
            old.unlink()
    except OSError as error:
        log.debug("Cannot write the cache in %s: %s", folder, error)
