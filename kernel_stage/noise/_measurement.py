"""One exposure's kernel phases with every term of their error."""

from dataclasses import dataclass

import numpy as np

from kernel_stage.base import Notice, Settings
from kernel_stage.extraction import Phases, Setup, Stamp, extract
from kernel_stage.instruments import Effect, NoiseTerm, registry
from kernel_stage.noise._context import Context, ModeContext
from kernel_stage.noise._effects import Errors, combine
from kernel_stage.noise._excess import excess_scatter
from kernel_stage.noise._terms import TERMS
from kernel_stage.noise._terms.drift import DRIFT_MARGIN

RANDOM_TERMS = ("photon", "read", "second_order")
_WORTH_A_WARNING = 1.5


@dataclass(frozen=True, eq=False)
class Measurement:
    """`scatter_ratio` is the variance between integrations over the propagated one."""

    stamp: Stamp
    phases: Phases
    budget: dict[str, Errors]
    scatter_ratio: float | None = None
    notices: tuple[Notice, ...] = ()

    def total(self) -> Errors:
        """All terms together."""
        return combine((1.0, errors) for errors in self.budget.values())


def mode_context(setup: Setup, science: Stamp, calibrated: bool, settings: Settings) -> ModeContext:
    """What the terms need that is the same for all exposures of a mode."""
    factor = setup.drift_factor()
    if settings.drift_model == "full":
        factor = DRIFT_MARGIN * factor
    else:  # the paper's treatment
        factor = np.diag(np.linalg.norm(factor, axis=1))
    return ModeContext(settings, factor, calibrated, science)


def measure(stamp: Stamp, setup: Setup, mode: ModeContext, is_calibrator: bool) -> Measurement:
    """Extract the phases and build the budget. The Jacobian, which is large, is not kept."""
    phases, jacobian = extract(stamp, setup)
    context = Context(mode, stamp, phases, jacobian, is_calibrator)
    budget = {name: Errors.of(term(context)) for name, term in TERMS.items()}
    notices = []
    for name, term in registry().noise_terms().items():
        try:
            budget[name] = _plugin_term(term, context)
        except Exception as error:
            message = f"the noise term {name} failed and is not in the budget ({error!r})."
            notices.append(stamp.exposure.notice("plugin-failed", message))
    if len(stamp.frames) < 3:
        return Measurement(stamp, phases, budget, None, tuple(notices))
    budget["integration_scatter"], ratio = _integration_scatter(stamp, phases, budget)
    if not 1 / _WORTH_A_WARNING < ratio < _WORTH_A_WARNING:
        then = "The excess is in the budget." if ratio > 1 else "The larger errors are kept."
        message = f"its integrations scatter with {ratio:.2g} times the propagated variance. {then}"
        notices.append(stamp.exposure.notice("scatter-mismatch", message))
    return Measurement(stamp, phases, budget, ratio, tuple(notices))


def _plugin_term(term: NoiseTerm, context: Context) -> Errors:
    effects = list(term(context.public()))
    for effect in effects:
        if effect.factor.ndim != 2 or len(effect.factor) != len(context.kernel):
            raise ValueError(f"a factor has shape {effect.factor.shape}, not (kernels, r)")
        if not np.isfinite(effect.scale * effect.factor).all():
            raise ValueError("a factor is not finite")
    return Errors.of(effects)


def _integration_scatter(
    stamp: Stamp, phases: Phases, budget: dict[str, Errors]
) -> tuple[Errors, float]:
    """What the integrations' scatter adds to the error of their mean."""
    count, size = phases.frame_deviations.shape
    random = combine((1.0, budget[name]) for name in RANDOM_TERMS).covariance(size)
    excess = excess_scatter(phases.frame_deviations / np.sqrt(count), random)
    floor = (excess.bulk - 1) * random if excess.bulk_is_significant else 0.0
    return Errors(floor + Errors.of([Effect(excess.factor)]).private), excess.ratio
