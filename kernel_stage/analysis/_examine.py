"""The verdict on the right observables, and the paper's search beside it."""

from dataclasses import replace

from kernel_stage.base import Notice, Settings
from kernel_stage.detection import (
    Detection,
    Verdict,
    decide,
    detect,
)
from kernel_stage.noise import (
    ALL,
    KERNEL_PHASES,
    Dataset,
    unlifted_share,
)

_MATTERS = 0.05  # of the variance of a companion's flux, anywhere in the search


def examine(datasets: list[Dataset], settings: Settings) -> tuple[Verdict, Detection]:
    """The verdict, and the search of the kernel phases, which may be the verdict's own."""
    decided = verdict(datasets, settings)
    found = decided.found
    if found.settings.observables != ALL:
        return decided, found
    variances = [comparison.variances for comparison in found.best.problem.comparisons]
    most = max(len(found.companions), 1)
    beside = replace(settings, observables=KERNEL_PHASES, max_companions=most)
    return decided, detect(decided.datasets, beside, variances)


def verdict(datasets: list[Dataset], settings: Settings) -> Verdict:
    """On the observables that the telescope and the plugins' terms allow."""
    notices = []
    if not all(d.mode.setup.instrument.stability.steady_amplitudes for d in datasets):
        settings = replace(settings, observables=KERNEL_PHASES)
    if settings.observables == ALL and (terms := _kernel_only_terms(datasets)):
        settings = replace(settings, observables=KERNEL_PHASES)
        message = (
            f"The noise term {terms[0]} says nothing of amplitudes, so only kernel phases were "
            "tested, and these miss close equal pairs. Build its factor with `Observation.respond`."
        )
        notices.append(Notice("kernel-phases-only", message))
    decided = decide(datasets, settings)
    return replace(decided, notices=(*notices, *decided.notices))


def _kernel_only_terms(datasets: list[Dataset]) -> list[str]:
    """Plugins' terms that matter, and that could not protect a verdict on all observables."""
    return [term for d in datasets for term, share in unlifted_share(d).items() if share > _MATTERS]
