"""Plugins' noise terms, which speak in kernel phases, as errors of the visibilities."""

from dataclasses import dataclass, field

import numpy as np

from kernel_stage.base import Array, Notice
from kernel_stage.instruments import Effect, NoiseTerm, Observation, registry
from kernel_stage.noise._errors import Budget, Change
from kernel_stage.noise._term import Term
from kernel_stage.noise.terms._context import Context

_EXACT = 1e-4  # single precision's error in a factor that is made of responses


@dataclass(eq=False)
class _Responses:
    """`Observation.respond`, which remembers what the same pixels do to the whole visibility."""

    context: Context
    given: list[tuple[Array, Array]] = field(default_factory=list)  # (p, r) and (n, r)

    def __call__(self, changes: Array) -> Array:
        whole = self.context.jacobian.respond(changes)
        phases = self.context.view.setup.kernel @ (whole / self.context.seen.ratio[:, None]).imag
        self.given.append((phases.copy(), whole))
        return phases

    def behind(self, factor: Array) -> Array | None:
        """The change of the visibilities, if the factor is a mixture of the responses."""
        tolerance = _EXACT * np.linalg.norm(factor)
        for phases, whole in (pair for pair in self.given if pair[0].shape == factor.shape):
            scales = np.sum(phases * factor, axis=0) / (np.sum(phases**2, axis=0) + 1e-300)
            if np.linalg.norm(phases * scales - factor) <= tolerance:
                return whole * scales
        if not 0 < sum(phases.shape[1] for phases, _ in self.given) < len(factor) / 2:
            return None  # so many responses could make up anything
        phases, whole = (np.hstack(parts) for parts in zip(*self.given, strict=True))
        mixture = np.linalg.lstsq(phases, factor, rcond=_EXACT)[0]
        return whole @ mixture if np.linalg.norm(phases @ mixture - factor) <= tolerance else None


def plugin_terms(context: Context) -> tuple[Budget, list[Notice]]:
    """They stand as the plugins state them."""
    budget: Budget = []
    notices = []
    for name, term in registry().noise_terms().items():
        try:
            budget += _plugin_term(name, term, context)
        except Exception as error:
            message = f"the noise term {name} failed and is not in the budget ({error!r})."
            notices.append(context.stamp.exposure.notice("plugin-failed", message))
    return budget, notices


def _plugin_term(name: str, term: NoiseTerm, context: Context) -> list[Change]:
    stamp, model, respond = context.stamp, context.view.setup.model, _Responses(context)
    observation = Observation(
        exposure=stamp.exposure,
        is_calibrator=context.is_calibrator,
        image=stamp.image,
        position_px=stamp.detector_px,
        baselines_m=model.baselines_m,
        kernel=model.kernel,
        respond=respond,
    )
    return [_change(name, effect, respond) for effect in list(term(observation))]


def _change(name: str, effect: Effect, respond: _Responses) -> Change:
    if effect.factor.ndim != 2 or len(effect.factor) != len(respond.context.view.setup.kernel):
        raise ValueError(f"a factor has shape {effect.factor.shape}, not (kernels, r)")
    if not np.isfinite(effect.scale * effect.factor).all():
        raise ValueError("a factor is not finite")
    whole = respond.behind(effect.factor)
    return Change(
        respond.context.of_kernel_phases(effect.factor) if whole is None else whole,
        effect.labels,
        term=Term(name, is_of_kernel_alone=whole is None),
        weight=effect.scale,
        relative=whole is None,
        shared_by=None if effect.shared_by is None else ("plugin", effect.shared_by),
    )
