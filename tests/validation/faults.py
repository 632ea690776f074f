"""Faults of the detector through the whole analysis: is the answer right, or the warning given?"""

from dataclasses import replace

import numpy as np

from kernel_stage import Settings, analyse
from kernel_stage.simulation import Companion
from tests.support import codes, miss_mas, simulated
from tests.validation import detector_faults as faults

NEW_WARNINGS = {"not-point-like", "possible-persistence", "resampled", "ambiguous-target"}
_MIRI, _NIRCAM = ("MIRI", "F1000W"), ("NIRCAM", "F480M")
# Frames this small make the window 9 to 10 lambda/D, and the trials cheap.
_FRAME = {"shape": (56, 56), "jitter_mas": 1}


def _made(mode, seed, rng, **options):
    place = {"roll_deg": rng.uniform(0, 360), "offset_px": tuple(rng.uniform(-0.5, 0.5, 2))}
    return simulated(mode, seed=seed, **_FRAME | place | options)


def _analysed(targets, calibrators, seed):
    exposures = (
        [e.exposure() if hasattr(e, "planes") else e for e in own] for own in (targets, calibrators)
    )
    return analyse(*exposures, Settings(null_draws=2000, seed=seed))


def _is_right(product, truth=None):
    if "companion-in-calibrator" in codes(product) or len(product.companions) != (
        truth is not None
    ):
        return False
    found = product.companions[0] if truth else None
    return not truth or (
        miss_mas(found, truth) < 30 and abs(found.contrast / truth.contrast - 1) < 0.25
    )


def false_jumps(seed, rng):
    made = _made(_NIRCAM, seed, rng, photons=1e8)
    target = faults.false_jumps(made.target, rng.uniform(0.005, 0.05), rng)
    return _is_right(_analysed([target], made.calibrators, seed))


def brighter_fatter(seed, rng):
    """Every other target has a companion."""
    truth = Companion(rng.uniform(400, 900), rng.uniform(0, 360), 150) if seed % 2 else None
    made = _made(
        _MIRI,
        seed,
        rng,
        photons=1e8,
        calibrator_photons=2.5e7,
        companions=(truth,) * bool(truth),
        shape=(64, 64),
    )
    loss = rng.uniform(0.02, 0.14)
    pair = (
        [faults.brighter_fatter(made.target, loss)],
        [faults.brighter_fatter(made.calibrators[0], loss / 4)],
    )
    return _is_right(_analysed(*pair, seed), truth)


def partly_saturated(seed, rng):
    truth = Companion(350, rng.uniform(0, 360), 90)
    made = _made(_NIRCAM, seed, rng, photons=1e8, companions=(truth,))
    count = rng.integers(1, 4)
    target = (
        faults.lost_core(made.target, count)
        if seed % 2
        else faults.partly_saturated(made.target, count, rng)
    )
    return _is_right(_analysed([target], made.calibrators, seed), truth)


def persistence_patch(seed, rng):
    made = _made(_NIRCAM, seed, rng, photons=1e6, read_noise_e=4, dark_e_per_s=0)
    offset = rng.uniform(6, 12) * np.exp(2j * np.pi * rng.random())
    target = faults.persistence_disc(
        made.target, rng.uniform(40, 600), rng, (offset.real, offset.imag), rng.uniform(4, 7)
    )
    product = _analysed([target], made.calibrators, seed)
    return "companion-in-calibrator" not in codes(product) and (
        "not-point-like" in codes(product) or not product.companions
    )


def latent_image(seed, rng):
    step = rng.uniform(4, 7) * np.exp(2j * np.pi * rng.random())
    places = np.array([[-step.real, -step.imag], [step.real, step.imag]]) / 2
    first, second = (
        simulated(_NIRCAM, seed=seed, photons=1e8 + n, offset_px=tuple(p), **_FRAME)
        for n, p in enumerate(places)
    )
    later = faults.latent_image(second.target, first.target, rng, 10 ** rng.uniform(-3, -2.2))
    targets = [
        replace(e.exposure(), name=f"dither{n}", mjd=60000 + n / 100)
        for n, e in enumerate((first.target, later))
    ]
    calibrators = [
        replace(m.calibrators[0].exposure(), name=f"other{n}", mjd=60001.0 + n)
        for n, m in enumerate((first, second))
    ]
    return _is_right(_analysed(targets, calibrators, seed))


def clean_binary(seed, rng):
    """Whether none of the new warnings is given."""
    truth = Companion(150 * 6 ** rng.random(), rng.uniform(0, 360), 2 * 250 ** rng.random())
    made = _made(_NIRCAM, seed, rng, photons=10 ** rng.uniform(7, 8.5), companions=(truth,))
    product = _analysed([made.target], made.calibrators, seed)
    return not codes(product) & {*NEW_WARNINGS, "companion-in-calibrator", "tests-disagree"}


TRIALS = {
    f.__name__: f
    for f in (
        false_jumps,
        brighter_fatter,
        partly_saturated,
        persistence_patch,
        latent_image,
        clean_binary,
    )
}


def trial(name, seed):
    return TRIALS[name](seed, np.random.default_rng([seed, 9]))
