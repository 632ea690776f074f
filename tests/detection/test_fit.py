"""Recovery, errors and limits on simulated images and on white noise."""

from dataclasses import replace

import numpy as np
import pytest

from kernel_stage import KernelPhaseError, Settings
from kernel_stage.analysis import Request, reduce
from kernel_stage.detection import detect
from kernel_stage.detection.conclusion import Likelihood, energy_threshold, limits_of
from kernel_stage.detection.fitting import FluxVariance
from kernel_stage.instruments import find_instrument
from kernel_stage.simulation import Companion
from tests.support import analysed, assert_recovered, codes, long, quick, simulated

pytestmark = pytest.mark.slow
NRM = find_instrument("NIRISS", "F380M", pupil="NRM")
NIRCAM = find_instrument("NIRCAM", "F480M")


@pytest.fixture(scope="module", params=["kernel-phases", "all"])
def single(request):
    made, settings = simulated(NIRCAM), Settings(observables=request.param, max_window=9)
    request = Request([made.target.exposure()], [made.calibrators[0].exposure()])
    return detect(reduce(request, settings), settings)


@pytest.mark.parametrize("mode", [NIRCAM, long(NRM)], ids=["full pupil", "mask"])
@pytest.mark.parametrize(
    ("resolutions", "contrast"),
    [(0.6, 1.5), (1.0, 1.5), (2.7, 1.5), long(6.45, 1.5), (1.1, 20), (6.45, 100)],
)
def test_recovery_at_any_roll_and_place_in_the_pixel(mode, resolutions, contrast):
    seed = int(100 * resolutions + contrast)
    angle, roll, dx, dy = np.random.default_rng(seed).random(4)
    truth = Companion(resolutions * mode.resolution_mas, 360 * angle, contrast)
    place = {"roll_deg": 360 * roll, "offset_px": (dx - 0.5, dy - 0.5)}
    product = analysed(
        simulated(mode, photons=1e8, companions=(truth,), seed=seed, **place),
        max_window=14 if resolutions > 6 else 9,
    )
    (found,) = product.companions
    assert_recovered(found, truth)
    assert not found.rivals
    assert product.detection.noise_scale == 1


def test_slopes_against_finite_differences(single):
    problem = single.search.problem
    sources = np.array([[[210.0, 40, 0.3], [1300, 250, 0.05]]])
    slopes = problem.signature_and_slopes(sources)[1][0]
    for slope, step in zip(slopes, 1e-5 * np.eye(6).reshape(6, 1, 2, 3), strict=True):
        numeric = problem.changes(sources + step, (sources - step)[0])[0] / 2e-5
        assert np.linalg.norm(slope - numeric) < 1e-4 * np.linalg.norm(numeric)


@pytest.mark.parametrize("separation_index", [1, 7, 25])
@pytest.mark.long
def test_each_limit_is_detected_68_percent_of_the_time(single, separation_index):
    """These draws have a known covariance. The validation's images test the fitted one."""
    single = replace(single)
    vars(single)["flux_variance"] = FluxVariance(np.zeros(1), np.ones(1), 1.0)
    found, _ = limits_of(single)
    separations, limits = (
        found.separation_mas,
        np.array([found.binary, found.neyman_pearson, found.energy]),
    )
    problem, rng = single.search.problem, np.random.default_rng(separation_index)
    angles = rng.integers(72, size=1500)
    noise = rng.standard_normal((1500, len(problem.data)))
    signals = [
        problem.signature(
            np.c_[np.full(1500, separations[separation_index]), 5.0 * angles, 1 / row[angles]][
                :, None
            ]
        )
        for row in limits[:, separation_index]
    ]
    binary = single.search.best((signals[0] + noise).astype("f4"))[1] > single.threshold
    known = np.sum((signals[1] + noise) * signals[1], axis=1) / np.linalg.norm(signals[1], axis=1)
    assert binary.mean() == pytest.approx(0.68, abs=0.06)
    assert np.mean(known > 2.3263) == pytest.approx(0.68, abs=0.06)
    if limits[2, separation_index].min() > 1:
        energy = np.sum((signals[2] + noise) ** 2, axis=1) > energy_threshold(single)
        assert energy.mean() == pytest.approx(0.68, abs=0.06)


@pytest.mark.parametrize("truth", [(300, 100, 1 / 150), (73, 315, 1 / 20)], ids=["wide", "close"])
@pytest.mark.long
def test_intervals_cover_the_truth(single, truth):
    problem, truth = single.search.problem, np.array(truth)
    data = problem.signature(truth[None, None]) + np.random.default_rng(0).standard_normal(
        (150, len(problem.data))
    )
    covered = []
    for row, source in zip(data, single.search.best(data)[0], strict=True):
        likelihood = Likelihood(replace(problem, data=row), problem.no_sources, 1.0, np.ones(1))
        low, high = likelihood.valley(source).intervals()
        covered.append((low < truth) & (truth < high))
    assert np.mean(covered, axis=0) == pytest.approx([0.68] * 3, abs=0.115)  # three binomial sigmas


def test_faint_close_companion_is_reported_as_degenerate():
    truth = Companion(60, 30, 15)
    product = analysed(
        simulated(NIRCAM, companions=(truth,), noise=False, drift_nm=0), observables="kernel-phases"
    )
    (found,) = product.companions
    assert "degenerate-fit" in codes(product)
    assert found.separation_mas_interval[0] < 60 < found.separation_mas_interval[1]
    assert found.contrast_interval[0] < 15 < found.contrast_interval[1]
    assert found.covariance[0, 2] > 0.95 * np.sqrt(found.covariance[0, 0] * found.covariance[2, 2])


@pytest.mark.parametrize(
    ("truth", "settings"),
    [
        (Companion(1060, 20, 10), {}),
        (Companion(1400, 20, 300), {}),
        (Companion(1900, 20, 5), {}),
        (Companion(500, 20, 30), {"max_separation": 300, "max_window": 9}),
        (Companion(250, 20, 30), {"min_separation": 500, "max_window": 9}),
    ],
)
def test_star_outside_the_search_is_a_neighbour_and_not_a_companion(truth, settings):
    product = analysed(
        simulated(NIRCAM, photons=1e8, companions=(truth,)), **{"max_window": 14} | settings
    )
    assert not product.detection.detected
    assert not product.companions
    assert "neighbour" in codes(product)


@pytest.mark.long
def test_wider_search_allows_for_the_windows_dimming():
    truth = Companion(1450, 200, 100)
    product = analysed(
        simulated(NIRCAM, photons=1e8, companions=(truth,)), max_separation=2500, max_window=14
    )
    (found,) = product.companions
    assert_recovered(found, truth, share=0.03)
    assert "search-clipped" in codes(product)


def test_understated_noise_is_scaled_into_errors_and_limits():
    made = simulated(NIRCAM, drift_nm=0, companions=(Companion(400, 80, 200),))
    honest = analysed(made, drift_nm=0, fit_drift=False, stripe_noise=0)
    for exposure in (made.target, made.calibrators[0]):
        for plane in ("VAR_POISSON", "VAR_RNOISE"):
            exposure.planes[plane] /= 4
    product = analysed(made, drift_nm=0, fit_drift=False, stripe_noise=0)
    assert (honest.detection.noise_scale, len(product.companions)) == (1, 1)
    assert product.detection.noise_scale == pytest.approx(2, rel=0.15)
    assert codes(product) == {"noise-scaled"}
    assert np.median(product.limits.binary / honest.limits.binary) == pytest.approx(1, abs=0.2)
    ratio = product.companions[0].separation_mas_err / honest.companions[0].separation_mas_err
    assert ratio == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"max_separation": 50_000}, "beyond the limit"),
        ({"search_step": 0.5}, "grid points"),
        ({"search_step": 200}, "would miss companions"),
        ({"min_separation": 5000}, "reach"),
        ({"min_separation": 300, "max_separation": 200}, "smaller than"),
        ({"false_alarm": 0}, "false_alarm"),
        ({"false_alarm": float("nan")}, "false_alarm"),
        ({"drift_nm": -1}, "drift_nm"),
        ({"x": 40}, "x, y"),
    ],
)
def test_senseless_search_is_refused_before_any_pixel_is_read(settings, words):
    made = simulated(NIRCAM)
    made.target.planes["SCI"][:] = np.nan
    with pytest.raises(KernelPhaseError, match=words):
        analysed(made, **settings)


@pytest.mark.parametrize("mode", [NIRCAM, NRM], ids=["full pupil", "mask"])
@pytest.mark.parametrize(
    "truths",
    [
        [(250, 30, 50), (330, 200, 50)],
        [(200, 100, 3), (700, 110, 400)],
        [(180, 10, 40), (420, 130, 80), (640, 300, 160)],
    ],
    ids=["equal", "very unequal", "three"],
)
@pytest.mark.long
def test_several_companions(mode, truths):
    truths = tuple(Companion(*values) for values in truths)
    product = analysed(
        simulated(mode, photons=1e9, companions=truths), max_window=14 if mode is NRM else 9
    )
    found = sorted(product.companions, key=lambda companion: companion.separation_mas)
    assert (len(found), product.detection.noise_scale) == (len(truths), 1)
    for companion, truth in zip(found, truths, strict=True):
        assert_recovered(companion, truth)


def test_a_companion_that_a_redder_filter_reaches_is_left_in_the_bluer_one():
    made = [
        simulated(("NIRCAM", name), photons=1e8, companions=(Companion(950, 40, 30),))
        for name in ("F480M", "F356W")
    ]
    targets = [own.target.exposure() for own in made]
    alone, together = (reduce(Request(some), quick())[-1] for some in (targets[1:], targets))
    assert alone.science.members[0].stamp.neighbours
    assert not together.science.members[0].stamp.neighbours
