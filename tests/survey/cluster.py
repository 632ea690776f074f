"""A real Dask scheduler and two workers, each a process of its own that listens on loopback."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager

# The `dask` command cannot keep its HTTP servers to one interface as plainly as this.
_LOOPBACK = "host='127.0.0.1', port=0, dashboard=False, dashboard_address='127.0.0.1:0'"
_SERVE = """
import asyncio, sys, distributed
async def main():
    async with distributed.{} as server:
        await server.finished()
asyncio.run(main())
"""
_SCHEDULER = _SERVE.format(f"Scheduler(scheduler_file=sys.argv[1], {_LOOPBACK})")
_WORKER = _SERVE.format(f"Worker(sys.argv[1], nthreads=1, {_LOOPBACK})")


def wait_until(condition, seconds=300):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"{condition} did not come true")
        time.sleep(0.02)
    return value


@contextmanager
def loopback_cluster(folder, env):
    """Yields the scheduler's address, and the processes: the scheduler, then the workers."""
    from distributed import Client

    folder.mkdir(parents=True)
    env = {**env, "DASK_TEMPORARY_DIRECTORY": str(folder)}
    announcement, processes = folder / "scheduler.json", []

    def start(code, argument):
        with (folder / f"{len(processes)}.log").open("w") as log:
            command = [sys.executable, "-c", code, str(argument)]
            processes.append(subprocess.Popen(command, env=env, stdout=log, stderr=log))

    def announced():
        try:
            return json.loads(announcement.read_text())["address"]
        except (OSError, ValueError):
            return None

    try:
        start(_SCHEDULER, announcement)
        address = wait_until(announced, 60)
        start(_WORKER, address)
        start(_WORKER, address)
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()
