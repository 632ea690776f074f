"""Running tasks in this process, in local processes, or on a Dask cluster.

Every task runs with one BLAS thread. That keeps the cores from being oversubscribed, and makes
the numbers the same wherever they are computed.
"""

import json
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import groupby
from multiprocessing.connection import Connection, wait
from types import ModuleType
from typing import Any

from kernel_stage.base import KernelPhaseError, core_count, limited_cores
from kernel_stage.surveys.running._journal import Task, TaskRecord

log = logging.getLogger(__name__)

# Yields each task's index and record as it finishes.
Runner = Callable[[Sequence[Task]], Iterator[tuple[int, TaskRecord]]]

_TRIES = 3  # a worker may be killed for another's memory; each try costs a restart
_CONNECT_SECONDS = 15  # a scheduler may be starting, but a mistyped address should fail soon
_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "BLIS")
_DIED = "its worker died each time that it was tried. It may need more memory than there is."


def open_runner(workers: int | None, scheduler: str | None) -> AbstractContextManager[Runner]:
    """A context that gives a `Runner`, and stops its workers on leaving.

    Tasks run on the Dask cluster at the address `scheduler`, or else in `workers` local processes:
    by default one for each core that this process may use. One worker means this process.
    """
    if scheduler:
        return _on_dask(scheduler)
    workers = workers or core_count("all")
    return _in_this_process() if workers == 1 else _in_processes(workers)


def _attempt(task: Task) -> TaskRecord:
    """The task's record as JSON would return it, or why it failed. No star stops the others."""
    try:
        return dict(json.loads(json.dumps(task.run(), default=lambda value: value.item())))
    except KernelPhaseError as error:
        return {"error": str(error)}
    except Exception as error:
        log.debug("%r failed", task, exc_info=True)
        return {"error": f"failed unexpectedly ({type(error).__name__}: {error})."}


def _attempt_on_worker(task: Task) -> TaskRecord:
    with limited_cores(1):
        return _attempt(task)


@contextmanager
def _in_this_process() -> Iterator[Runner]:
    with limited_cores(1):
        yield lambda tasks: enumerate(map(_attempt, tasks))


def _serve(pipe: Connection) -> None:
    """A worker's life. It leaves Ctrl-C to its parent, and does not outlive it."""

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()
    # The first task imports numpy, which would otherwise start a thread for every core.
    os.environ.update({f"{name}_NUM_THREADS": "1" for name in _THREAD_VARIABLES})
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"  # Accelerate, on macOS
    with suppress(EOFError, ConnectionError):
        while True:
            pipe.send(_attempt_on_worker(pipe.recv()))


def _next_task(waiting: set[int], latest: int) -> int:
    """The index after a worker's `latest`, or else the middle of the longest stretch that waits.

    Tasks that are listed together need the same files, calibrators and models, which a worker that
    stays with them then has at hand.
    """
    if latest + 1 in waiting:
        return latest + 1
    stretches = groupby(enumerate(sorted(waiting)), lambda pair: pair[1] - pair[0])
    longest = max(([index for _, index in stretch] for _, stretch in stretches), key=len)
    return longest[len(longest) // 2]


class _Pool:
    """Local processes that each hold one task, so that a worker's death is that task's alone.

    The standard pools fail every pending task when a worker dies, and Dask's opens ports.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._processes: dict[Any, Any] = {}  # by pipe

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, TaskRecord]]:
        waiting, deaths = set(range(len(tasks))), Counter[int]()
        busy: dict[Any, int] = {}
        latest: dict[Any, int] = {}
        while waiting or busy:
            while waiting and len(busy) < self._size:
                pipe = next((p for p in self._processes if p not in busy), None) or self._start()
                busy[pipe] = latest[pipe] = _next_task(waiting, latest.get(pipe, -1))
                waiting.remove(busy[pipe])
                with suppress(OSError):  # its death shows below
                    pipe.send(tasks[busy[pipe]])
            ready: list[Any] = wait(list(busy))
            for pipe in ready:
                index = busy.pop(pipe)
                try:
                    record = pipe.recv()
                except (EOFError, OSError):
                    self._stop(pipe)
                    deaths[index] += 1
                    if deaths[index] < _TRIES:
                        log.warning("A worker died. Its task is started again.")
                        waiting.add(index)
                        continue
                    record = {"error": _DIED}
                yield index, record

    def close(self) -> None:
        for pipe in list(self._processes):
            self._stop(pipe, patience_s=2)

    def _start(self) -> Any:
        context = multiprocessing.get_context("spawn")  # BLAS does not survive a fork everywhere
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs,), daemon=True)
        with _without_main():
            process.start()
        theirs.close()
        self._processes[ours] = process
        return ours

    def _stop(self, pipe: Any, patience_s: float = 0) -> None:
        process = self._processes.pop(pipe)
        pipe.close()
        process.join(patience_s)  # one that ends by itself removes its unzipped files
        process.kill()
        process.join()


@contextmanager
def _without_main() -> Iterator[None]:
    """A spawned process would run the user's script again, and so start a survey of its own."""
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


@contextmanager
def _in_processes(count: int) -> Iterator[Runner]:
    pool = _Pool(count)
    try:
        yield pool.run
    finally:
        pool.close()


@contextmanager
def _on_dask(address: str) -> Iterator[Runner]:
    try:
        import distributed
    except ImportError:
        raise KernelPhaseError(
            "--scheduler needs Dask. Install it with `pip install 'kernel-stage[dask]'`, "
            "or leave the option out to use this machine's cores."
        ) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise KernelPhaseError(
            f"{address}: no Dask scheduler answers ({error}). Check the address."
        ) from None

    def run(tasks: Sequence[Task]) -> Iterator[tuple[int, TaskRecord]]:
        if not client.nthreads():
            log.warning("The scheduler has no workers yet. Waiting for one.")
        # Dask counts a worker's death against the tasks that only waited there too. So one that
        # it gives up on is tried again alone, and is blamed only if it kills a worker then.
        suspects = []
        for index, record in finished(dict(enumerate(tasks))):
            if record is None:
                suspects.append(index)
            else:
                yield index, record
        for suspect in suspects:
            for index, record in finished({suspect: tasks[suspect]}):
                yield index, {"error": _DIED} if record is None else record

    def finished(tasks: dict[int, Task]) -> Iterator[tuple[int, TaskRecord | None]]:
        # Boxed, or Dask would take each dataclass apart in search of futures.
        indices = {client.submit(_Boxed(t), pure=False, retries=1): i for i, t in tasks.items()}
        for future in distributed.as_completed(list(indices), loop=client.loop):
            try:
                record = future.result()
            except distributed.KilledWorker:
                record = None
            except Exception as error:  # tasks keep their own errors, so this is the cluster's
                raise KernelPhaseError(
                    f"{address}: the cluster failed ({type(error).__name__}: {error}). Check that "
                    "it is up and has this kernel-stage installed, then run again to resume."
                ) from None
            yield indices[future], record
            future.release()  # else the scheduler would redo it when its worker dies

    with client:
        yield run


class _Boxed:
    def __init__(self, task: Task) -> None:
        self.task, self.__name__ = task, type(task).__name__.lower()

    def __call__(self) -> TaskRecord:
        return _attempt_on_worker(self.task)
