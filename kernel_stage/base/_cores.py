"""How many cores the linear algebra may use. BLAS has one such number for the whole process.

threadpoolctl cannot reach Apple's Accelerate, which takes VECLIB_MAXIMUM_THREADS as it starts.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from kernel_stage.base._errors import KernelPhaseError

_DIVISORS = {"all": 1, "half": 2, "quarter": 4}

_lock = threading.Lock()
_wanted: list[int] = []  # by each call that is under way
_originals: dict[str, tuple[Any, int]] = {}  # each library, with the caller's own setting


def core_count(maximum_cores: str | int) -> int:
    """As jwst's steps read it, but of the cores that this process may use."""
    there = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    text = str(maximum_cores).lower()
    if text in _DIVISORS:
        return (there or 1) // _DIVISORS[text] or 1
    if text in ("none", "one"):
        return 1
    if not (text.isdecimal() and int(text) > 0):
        raise KernelPhaseError(
            f"maximum_cores={maximum_cores!r} must be a whole number above 0, or quarter, half, "
            "all, one or none."
        )
    return min(int(text), there or 1)


@contextmanager
def limited_cores(maximum_cores: str | int = 1) -> Iterator[None]:
    """Calls that overlap get the least that any asks for, and the last to end undoes it."""
    count = core_count(maximum_cores)
    import_module("scipy.linalg")  # numpy and scipy each bring a BLAS, which must be loaded first
    try:
        with _lock:
            _wanted.append(count)
            _apply()
        yield
    finally:
        with _lock:
            _wanted.remove(count)
            _apply()


def _apply() -> None:
    from threadpoolctl import ThreadpoolController

    if _wanted:
        for library in ThreadpoolController().select(user_api="blas").lib_controllers:
            _originals.setdefault(library.filepath, (library, library.num_threads))
    for library, original in _originals.values():
        library.set_num_threads(min(_wanted, default=original))
    if not _wanted:
        _originals.clear()
