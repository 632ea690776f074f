"""The figures of Ceau et al. 2019, computed afresh. Private; see `kernel-stage paper`."""

from collections.abc import Callable

from matplotlib.figure import Figure

from kernel_stage.paper import _fits, _limits, _model
from kernel_stage.paper._study import Study

__all__: list[str] = []


def figures() -> dict[str, Callable[[Study], Figure]]:
    """In the paper's order. Each also notes what it measured in the study."""
    return {
        "pupil_model": _model.pupil_model,
        "likelihood_map": _fits.likelihood_map,
        "normality": _model.normality,
        "whitening": _model.whitening,
        "recovered_signatures": _fits.recovered_signatures,
        "parameter_errors": _fits.parameter_errors,
        "roc": _limits.roc,
        "limits": _limits.three_tests,
        "limits_by_angle": _limits.by_angle,
        "mass_limits": _limits.masses,
        "bright_limits": _limits.bright,
    }
