"""Runs the Step in a fresh process, and prints its warm time and its peak memory."""

import json
import resource
import sys
from pathlib import Path

from kernel_stage import KernelPhaseStep
from tests.benchmarks.common import SETTINGS, timed


def peak_bytes():
    """On Linux, ru_maxrss would start from the parent's."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])


def main():
    output, calibrator, *science = sys.argv[1:]

    def job():
        for path in (calibrator, *science):
            Path(path).touch()  # so that their checksums are not remembered
        step = KernelPhaseStep(
            calibrators=[calibrator], output_dir=output, save_results=True, **SETTINGS
        )
        return step.run(science)["detection"]["best_fit"]

    job()  # fills the empty cache, which counts towards the memory but not the time
    seconds, fit = timed(job)
    print(json.dumps({"seconds": seconds, "peak_bytes": peak_bytes(), "fit": fit}))


if __name__ == "__main__":
    main()
