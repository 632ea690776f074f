"""The change of wavefront between a star and its reference: measured, and as an error.

The drift's modes are grouped in bands by how well they show. Each band's variance is the one that
the data make likeliest, so the budget follows the kind of a drift as well as its size.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from kernel_stage.base import Array, Settings
from kernel_stage.extraction import Setup, Stamp
from kernel_stage.noise._band_fit import BandFit
from kernel_stage.noise._budget import KERNEL_PHASES, Budget, Change, by_term, of_form
from kernel_stage.noise._frame import Frame
from kernel_stage.noise._independent import independent
from kernel_stage.optics import (
    COLOURED,
    EVEN_MIXED,
    FIRST_ORDER,
    PARTS,
    SPECTRAL_SLOPE,
    Part,
)

# On the variance. A band's estimate scatters, and a drift is not spread evenly within a band.
MEASURED_MARGIN = 1.5
# The optical model averages over kinds of drift, and a real drift is of one kind. One kind alone
# can leak more than the mixture; `python -m tests.validation kinds` tries them.
ASSUMED_MARGIN = 1.8
# On the phases that a real pupil adds to the model's. They hide behind the first order's, so the
# fit finds too little of them: NIRISS's mask shows a false companion at 500 mas with the usual one.
_OPTICS_MARGIN = 7.0
_UNCHECKED_MARGIN = 4.0  # on its amplitudes, where that mask has another at 860 mas
_BANDS = np.array([8, 24, 56, 120, 200, 300, 600])  # the modes at which they end
_TIE = 3.0  # modes' worth of belief that a band has the overall level
_PRIOR_SHARE = 0.004  # of the wavefront: where the data show less of it, `drift_nm` stands
_MOST_UNEVEN = 100.0  # a band over the overall level; a larger excess is not drift
_WIDE = 0.08  # of the wavelength: in a narrower band, colour moves the outer speckles little
_GAUGE_PRIOR = 0.2  # of a term's own variance, as one observation's worth
_ROUNDS = 10
_SETTLED = 0.1  # a change of variance that no result feels
_WITHIN_ERROR = 0.3  # of a variance's own error: a change that the data cannot vouch for
_SHARED_IN_VISIT = 0.8  # of the variance: what a visit's filters have in common


@dataclass(frozen=True, eq=False)
class Wavefront:
    """The variance of each part's modes, margin included, and what the data add to other terms."""

    rms_nm: float
    is_measured: bool
    variances: dict[Part, Array]
    gauges: dict[str, float] = field(default_factory=dict)  # factors on those terms' variances
    nebula: float = 0.0  # the background's variance, where one was seen
    drift_gain: Array | float = 1.0  # of the amplitudes, which the drift multiplies

    @classmethod
    def assumed(cls, setup: Setup, rms_nm: float) -> "Wavefront":
        """Of any kind."""
        modes = setup.drift.modes
        return cls(
            rms_nm,
            False,
            {p: ASSUMED_MARGIN * rms_nm ** (2 * p.power) * modes[p].any_kind for p in PARTS},
        )

    def at_least(self, other: "Wavefront") -> "Wavefront":
        """The other, but for the modes in which this one is larger."""
        larger = {part: np.maximum(self.variances[part], other.variances[part]) for part in PARTS}
        return replace(other, variances=larger, gauges=self.gauges, drift_gain=self.drift_gain)

    def uncalibrated(self) -> "Wavefront":
        """As the error of a model star that no calibrator checks."""
        margins = {part: 1 if part.is_imaginary else _UNCHECKED_MARGIN for part in PARTS}
        return replace(self, variances={p: margins[p] * v for p, v in self.variances.items()})

    def error(self, setup: Setup, part: Part, modes: slice = slice(None)) -> Change:
        """Of some modes of one part."""
        return Change(
            setup.drift.modes[part].factor[:, modes],
            sigmas=np.sqrt(self.variances[part][modes]),
            weight=1j**part.is_imaginary * self.drift_gain,
            term="drift",
            relative=True,
        )


def measure_wavefront(
    data: Array,
    noises: list[Array],
    floor: Array,
    frame: Frame,
    setup: Setup,
    prior_nm: float,
    gauges: list[Change],
    is_static: bool = False,
) -> Wavefront:
    """From (n,) relative deviations and the covariance of all their other errors.

    `noises` are that of the imaginary and that of the real parts, on the independent baselines and
    in units of the floor, and are overwritten. Given the first alone, it measures the rms alone. A
    static wavefront also stands for whatever else the model star lacks, so it may be as uneven as
    the data say.
    """
    rows, most = independent(setup), math.inf if is_static else _MOST_UNEVEN
    scale = floor[rows] ** -0.5
    factors = _fitted_modes(setup, rows, frame.drift_gain[rows] * scale, is_static)
    width = setup.instrument.band.relative_width
    bands = {p: np.searchsorted(_BANDS, np.arange(f.shape[1]), "right") for p, f in factors.items()}
    odd, even = ([p for p in PARTS if p.is_imaginary == wanted] for wanted in (True, False))
    terms = {
        term: np.hstack([g.on(rows).columns for g in of_form(own, Change)])
        for term, own in by_term(gauges).items()
    }
    # A difference of colour moves the static speckles, which then act as a drift does.
    static_nm2 = (setup.instrument.wavefront_nm * frame.slope) ** 2 * (
        width > _WIDE and not is_static
    )
    tinted = {COLOURED: static_nm2 / SPECTRAL_SLOPE**2, EVEN_MIXED: static_nm2 * width**2}
    found: dict[Part | str, Array] = {}
    level = max(prior_nm, 1.0) ** 2
    for part, parts, noise in zip((np.imag, np.real), (odd, even), noises, strict=False):
        columns: dict[Part | str, Array] = {p: factors[p] for p in parts}
        columns |= {
            term: part(c)[:, used] * scale[:, None]
            for term, c in terms.items()
            if (used := _has_much(part(c), c)).any()
        }
        groups = [
            bands[n] if isinstance(n, Part) else np.zeros(c.shape[1], int)
            for n, c in columns.items()
        ]
        np.einsum("ii->i", noise)[:] += 1
        fit = BandFit(part(data[rows]) * scale, noise, list(columns.values()), groups)
        shares = setup.drift.wavefront_share if FIRST_ORDER in parts else None
        level, variances = _fitted(fit, {p: tinted.get(p, 0.0) for p in parts}, level, shares, most)
        found |= {
            n: np.maximum(v, found.get(n, 0)) for n, v in zip(columns, variances, strict=True)
        }
    if len(noises) == 1:
        return replace(Wavefront.assumed(setup, math.sqrt(level)), is_measured=True)
    by_mode = {}
    for each, modes in setup.drift.modes.items():
        band = np.searchsorted(_BANDS, np.arange(len(modes.any_kind)), "right").clip(
            0, bands[each][-1]
        )
        is_optics = is_static and each.is_imaginary and each not in (FIRST_ORDER, COLOURED)
        by_mode[each] = (_OPTICS_MARGIN if is_optics else MEASURED_MARGIN) * found[each][band]
    raised = {term: 1 + MEASURED_MARGIN * float(found[term][0]) for term in terms if term in found}
    return Wavefront(math.sqrt(level), True, by_mode, raised, drift_gain=frame.drift_gain)


def _fitted_modes(setup: Setup, rows: Array, gain: Array, is_static: bool) -> dict[Part, Array]:
    """The first order's finest modes are strong, and would pass for other parts if left out."""
    counts = {p: _BANDS[-1 if is_static or p is FIRST_ORDER else -2] for p in PARTS}
    if setup.instrument.band.relative_width < _WIDE:
        counts[COLOURED] = _BANDS[3]
    modes = {p: setup.drift.modes[p].factor.T[: counts[p]].take(rows, axis=1) for p in PARTS}
    return {part: (own * gain.astype(np.float32)).T for part, own in modes.items()}


def _has_much(part: Array, whole: Array) -> Array:
    """The columns that have a fair share of their power in this part."""
    return np.sum(part**2, axis=0) > 0.05 * np.sum(np.abs(whole) ** 2, axis=0)


def _fitted(
    fit: BandFit, parts: dict[Part, float], level: float, shares: Array | None, most: float
) -> tuple[float, list[Array]]:
    """The drift's variance, and that of each part's bands and then of each gauge.

    Given the `shares` of it that the first columns hold, the drift's variance is fitted too.
    `parts` holds what is expected of each beyond the drift.
    """
    gauges, prior = len(fit.counts) - len(parts), level
    ties = np.repeat([_TIE] * len(parts) + [1] * gauges, fit.counts)
    caps = np.repeat(
        [math.inf if part is COLOURED else most for part in parts] + [math.inf] * gauges, fit.counts
    )

    def priors() -> Array:
        return np.repeat(
            [level**p.power + extra for p, extra in parts.items()] + [_GAUGE_PRIOR] * gauges,
            fit.counts,
        )

    variances = priors()
    for _ in range(_ROUNDS):
        before, (squares, known) = np.r_[level, variances], fit.posterior(variances)
        if shares is not None:
            seen, weight = shares @ squares[: len(shares)], shares @ known[: len(shares)]
            level = float((seen + _PRIOR_SHARE * prior) / (weight + _PRIOR_SHARE))
        # MacKay's fixed point of the marginal likelihood.
        counts = ties + fit.summed(known)
        variances = np.minimum((ties * priors() + fit.summed(squares)) / counts, caps * priors())
        allowed = np.maximum(np.r_[0, _WITHIN_ERROR * np.sqrt(2 / counts)], _SETTLED)
        if np.all(np.abs(np.log(np.r_[level, variances] / before)) < allowed):
            break
    return level, fit.of_each(variances)


def drift_errors(
    wavefront: Wavefront, setup: Setup, settings: Settings, target: Stamp, observables: str
) -> Budget:
    """Half of it is the target's own, and half the calibrators', which other targets share."""
    drift, rms_nm, exposure = setup.drift, wavefront.rms_nm, target.exposure
    errors: Budget = []
    if observables == KERNEL_PHASES and settings.drift_model == "diagonal":  # the paper's
        spread = np.linalg.norm(setup.kernel @ drift.leak, axis=1)
        factors = {setup.instrument.mode: 1j * rms_nm * setup.kernel.T * spread}
    elif observables == KERNEL_PHASES:
        factors = {KERNEL_PHASES: 1j * math.sqrt(ASSUMED_MARGIN) * rms_nm * drift.leak}
    else:
        lead = len(drift.modes[FIRST_ORDER].alignment)
        errors += [wavefront.error(setup, part, slice(lead, None)) for part in PARTS]
        factors = {
            part.name: (modes.alignment.T @ wavefront.error(setup, part, slice(lead)).columns.T).T
            for part, modes in drift.modes.items()
        }
    for name, factor in factors.items():
        key = ("drift", name, exposure.instrument.name, exposure.instrument.pupil_name)
        sharers: dict[Hashable, float] = {
            (*key, exposure.star, exposure.visit): _SHARED_IN_VISIT / 2,
            (*key, "calibrators"): _SHARED_IN_VISIT / 2,
            None: 1 - _SHARED_IN_VISIT,
        }
        errors += [
            Change(
                factor, term="drift", weight=math.sqrt(share), relative=True, shared_by=shared_by
            )
            for shared_by, share in sharers.items()
        ]
    return errors
