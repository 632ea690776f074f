"""Making an association's products, of which one that fails does not cost the others."""

import logging
from collections.abc import Callable, Sequence
from typing import TypeVar

from kernel_stage.base import KernelPhaseError
from kernel_stage.reading import Job, name_of

log = logging.getLogger(__name__)

T = TypeVar("T")


def each_product(jobs: Sequence[Job], make: Callable[[Job], T]) -> list[T]:
    """The results of the jobs that succeed. Failures are logged, and raised if all fail."""
    made, errors = [], []
    for job in jobs:
        try:
            made.append(make(job))
        except Exception as error:
            errors.append(error)
            if len(jobs) > 1:
                log_failure(job.name or name_of(job.science[0]), error)
    if errors and not made:
        raise errors[0]
    return made


def log_failure(name: str, error: Exception) -> None:
    """With a traceback only for an error that bad input does not explain."""
    expected = isinstance(error, KernelPhaseError)
    message = "No kernel-phase product for %s; the rest carries on. %s"
    log.error(message, name, error, exc_info=None if expected else error)
