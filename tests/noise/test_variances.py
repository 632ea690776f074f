"""The fit of the variances, against formulae; and the terms that real stars called for."""

import numpy as np
import pytest
import scipy.optimize
from scipy import special, stats

from kernel_stage import analyse
from kernel_stage.detection.search import Null
from kernel_stage.noise import (
    Change,
    Prior,
    Term,
    VarianceBlock,
    Variances,
    fit_attenuation,
    maximise,
)
from kernel_stage.noise.terms.spectrum import COLOUR
from tests.support import codes, quick
from tests.validation import measured, observatory

LOOSE = Prior(10.0)


def test_one_variance_is_the_mean_square_of_what_the_free_directions_leave():
    rng, size, term = np.random.default_rng(0), 120, Term("noise", LOOSE)
    free, _ = np.linalg.qr(rng.standard_normal((size, 40)))
    data = 5 * rng.standard_normal(size) + 300 * free @ rng.standard_normal(40)
    known = 1e9 * free @ free.T + 1e-3 * np.eye(size)
    fit = maximise([VarianceBlock(data, known, {term: np.eye(size)})])
    left, error = data - free @ (free.T @ data), np.sqrt(2 / 80)
    assert abs(np.log(fit.factor(term) / (left @ left / 80))) < 0.2 * error
    assert fit.spread({term: np.array(1.0)}) == pytest.approx(error, rel=0.15)


def test_the_estimate_does_not_remember_where_it_started():
    """A first fit absorbs a companion, and the one beside the companion starts from there."""
    size, term = 80, Term("noise", LOOSE)
    data, error = np.random.default_rng(2).standard_normal(size), np.sqrt(2 / size)
    block = VarianceBlock(data, 1e-6 * np.eye(size), {term: np.eye(size)})
    best = np.log(data @ data / size)
    for sigmas in (-1.2, -0.6, 0.6, 1.2, 3):
        fit = maximise([block], Variances((term,), np.array([best + sigmas * error])))
        assert fit.logs[0] == pytest.approx(best, abs=0.15 * error)


@pytest.mark.parametrize("true", [(1, 1), (400, 0.1), (0.01, 50)])
def test_the_estimate_is_the_top_of_the_posterior(true):
    rng, size, terms = np.random.default_rng(1), 150, [Term(name, Prior(3.0)) for name in "ab"]
    factor, diagonal = rng.standard_normal((size, 12)), np.diag(rng.uniform(0, 4, size))

    def covariance(factors):
        return np.eye(size) + factors[0] * factor @ factor.T + factors[1] * diagonal

    def cost(logs):
        return logs @ logs / 18 - stats.multivariate_normal.logpdf(
            data, cov=covariance(np.exp(logs))
        )

    data = rng.multivariate_normal(np.zeros(size), covariance(true))
    fit = maximise([VarianceBlock(data, np.eye(size), {terms[1]: diagonal}, {terms[0]: factor})])
    best = scipy.optimize.minimize(cost, np.log(true))
    assert cost(np.log([fit.factor(term) for term in terms])) < best.fun + 0.5


@pytest.mark.parametrize("true", [0, 0.3, 30])
def test_the_expected_variance_is_the_posterior_mean(true):
    """Where the term is absent, a Gaussian in its logarithm would give twice that or more."""
    term, logs = Term("faint", Prior(2.5, median=0.01)), np.linspace(-20, 8, 2000)[:, None]
    ratios = []
    for seed in range(20):
        data = np.sqrt(1 + true) * np.random.default_rng(seed).standard_normal(100)
        fit = maximise([VarianceBlock(data, np.eye(100), {term: np.eye(100)})])
        log_chances = stats.norm.logpdf(data, scale=np.sqrt(1 + np.exp(logs))).sum(axis=1)
        log_chances += stats.norm.logpdf(logs[:, 0], np.log(0.01), 2.5)
        exact = special.softmax(log_chances) @ np.exp(logs[:, 0])
        ratios.append(fit.factor(term) * fit.bias({term: np.array(1.0)}) / exact)
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_unevenness_adds_up_within_a_cause_and_in_quadrature_between_causes():
    def spread(*causes):
        terms = [Term("", part=n, unevenness=(cause, 0.5)) for n, cause in enumerate(causes)]
        return Variances().spread(dict(zip(terms, np.array([0.3, 0.4]), strict=True)))

    assert (spread("a", "a"), spread("a", "b")) == pytest.approx((0.35, 0.25))


def test_a_bias_of_the_variance_scales_the_threshold():
    null = Null(np.array([1.0, 20.0]), np.array([0.0, -5.0]), 1)
    assert null.threshold(0.01, 0.2, 1.3) == pytest.approx(1.3 * null.threshold(0.01, 0.2))


def factors(product):
    return {term.name: term.get("variance_factor") for term in product.datasets[0].noise_budget}


@pytest.mark.shared_data
def test_a_fixed_pattern_is_not_taken_for_read_noise_and_cancels_on_the_same_pixels():
    def product(origin_px):
        options = {"read_variance": 400, "pattern_e": 60, "calibrator_origin_px": origin_px}
        mode = measured.mode_of("NIRCAM", "F480M", None, 44)
        return analyse(*observatory.pair(mode, 3e6, 0, measured.QUIET, **options), quick())

    same, other = product((0, 0)), product((200, 0))
    assert not same.companions
    assert not other.companions
    assert factors(same)["read"] < 1.3
    depths = [measured.median_limit(each.limits, 600) for each in (same, other)]
    assert depths[0] > 1.5 * depths[1]


@pytest.mark.shared_data
@pytest.mark.parametrize("share", [0, 1])
@pytest.mark.slow
def test_a_star_with_or_without_diffusion_is_neither_blurred_nor_double(share):
    mode = measured.mode_of("NIRISS", "F480M", None, 44)
    targets, _ = observatory.pair(mode, 1e6, 1, None, diffusion_mas=share * mode.diffusion_mas)
    product = analyse(targets, None, quick())
    assert product.detection.classification == "single"
    assert "blurred" not in codes(product)


def test_what_dithers_cancel_does_not_attenuate_a_companion():
    """Each dither's colour holds aliased light, and their sum holds none."""
    colour, aliased = np.linspace(0, 0.2, 50)[:, None], np.resize([0.3, -0.1], (50, 1))
    dithers = [
        Change(colour / 2 + sign * aliased, term=COLOUR, shared_by="star") for sign in (1, -1)
    ]
    attenuation = fit_attenuation(-colour[:, 0] + 0j, np.full(50, 1e-6), dithers)
    assert attenuation == pytest.approx(1 - colour[:, 0], abs=1e-3)
