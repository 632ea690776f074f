"""Each term of the budget covers the fault that it is there for."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import ndimage

from kernel_stage import Settings
from kernel_stage.analysis import Request, reduce
from kernel_stage.extraction import extract, make_stamp
from kernel_stage.instruments import find_instrument
from kernel_stage.noise import (
    ALL,
    KERNEL_PHASES,
    compare,
    kernel_phase_data,
    seen_by,
    stacked,
    whole_covariance,
)
from kernel_stage.simulation import Companion
from tests.support import analysed, codes, datasets_of, simulated

either = pytest.mark.parametrize("observables", [KERNEL_PHASES, ALL])

BRIGHT = {"photons": 2.2e9, "drift_nm": 0, "noise": False, "diffusion_mas": 0}
BARE = {
    "fit_drift": False,
    "drift_nm": 0,
    "flat_error": 0,
    "sky_error": 0,
    "stripe_noise": 0,
    "spectral_mismatch": 0,
    "centring_error_px": 0,
    "field_nm_per_arcmin": 0,
    "jitter_mas": 0,
    "charge_migration": 0,
    "fit_pupil": False,
}


def dataset_of(made, **settings):
    return datasets_of(made, **settings)[0]


def unblended(dataset):
    """The model star would stand in for much of a faint calibrator."""
    return replace(dataset, calibration=replace(dataset.calibration, blend_for=None))


def spurious_energy(made, observables, **settings):
    """T_E of noise-free images, which is all due to the fault."""
    comparison = compare(unblended(dataset_of(made, **BARE | settings)), observables)
    return np.sum((comparison.root @ comparison.observed(comparison.residual)) ** 2)


@either
def test_whitened_pixel_noise_is_standard_normal(observables):
    exact = simulated(noise=False, drift_nm=0, flat_error=0, bad_pixels=15)
    dataset = unblended(dataset_of(exact, **BARE))
    comparison = compare(dataset, observables)
    rng, planes = np.random.default_rng(0), exact.target.planes
    whitened = []
    for _ in range(40):
        noisy = planes | {"SCI": planes["SCI"] + planes["ERR"] * rng.standard_normal((80, 80))}
        stamp = make_stamp(replace(exact.target, planes=noisy).exposure())
        change = np.log(extract(stamp, dataset.mode.setup)[0].ratio / dataset.science.ratio)
        whitened.append(comparison.root @ comparison.observed(np.sqrt(2) * change))
    # Fitting the sky and the centre to each noisy frame is part of what is measured.
    assert np.var(whitened) == pytest.approx(1, abs=0.04)
    assert np.mean(np.abs(whitened) > 2) == pytest.approx(0.0455, abs=0.008)


def test_the_lattices_table_gives_the_jacobians_covariance():
    dataset = dataset_of(
        simulated(bad_pixels=60, offset_px=(0.3, -0.4), companions=(Companion(300, 20, 3),))
    )
    (member,) = dataset.science.members
    jacobian = extract(member.stamp, dataset.mode.setup)[1]
    sigma = np.sqrt(member.stamp.noise.photon[jacobian.used])
    factor = stacked(jacobian.measured(np.arange(len(sigma))).T * sigma)
    errors = [error for error in member.budget if error.term.name == "photon"]
    table, expected = whole_covariance(errors, np.ones(len(member.sigma))), factor @ factor.T
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert np.abs((table - expected) / scale).max() < 1e-4
    probes = np.random.default_rng(0).standard_normal((3, 2 * len(member.sigma)))
    real, imaginary = np.split(probes, 2, axis=1)
    assert seen_by(real + 1j * imaginary, errors) == pytest.approx(
        np.sum((probes @ factor) ** 2), rel=1e-4
    )


def assert_term_covers(made, observables, **term):
    """Without the term the fault could pass for a companion, and with it little is left."""
    without = spurious_energy(made, observables)
    assert without > 20, without
    assert spurious_energy(made, observables, **term) < 0.1 * without


@either
def test_spectrum(observables):
    assert_term_covers(
        simulated(**BRIGHT, calibrator_redder_nm=20), observables, spectral_mismatch=0.1
    )


@either
def test_drift(observables):
    made = simulated(**BRIGHT | {"drift_nm": 16})
    kernels = len(compare(dataset_of(made, **BARE), observables).root)
    assert spurious_energy(made, observables) > 3 * kernels
    assert spurious_energy(made, observables, drift_nm=16) < kernels


@either
def test_stripes(observables):
    made = simulated(noise=False, drift_nm=0)
    planes = made.target.planes
    planes["SCI"] += np.sqrt(planes["VAR_RNOISE"]) * np.random.default_rng(0).standard_normal(80)
    energy = partial(spurious_energy, made, observables, max_window=14)
    # Covered, an error adds at most 1 for each of its directions, and there are about 60 columns.
    assert energy() > 60 > energy(stripe_noise=1)


def test_jitter():
    """With all observables a round blur is free, whatever the jitter."""
    observables = KERNEL_PHASES
    made = simulated(**BRIGHT, jitter_mas=0)
    assert_term_covers(
        replace(made, target=simulated(**BRIGHT, jitter_mas=10).target), observables, jitter_mas=7
    )


@either
def test_well_depth(observables):
    # The term knows the unaberrated star; an 80 nm wavefront leaves a quarter of the energy.
    mode = find_instrument("NIRISS", "F480M")
    mode = replace(mode, detector=replace(mode.detector, diffusion_mas=0))  # as the scene has none
    made = simulated(mode, **BRIGHT, calibrator_offset_px=(0.4, 0.3), wavefront_nm=0)
    for exposure in (made.target, made.calibrators[0]):
        image = exposure.planes["SCI"].astype(float)
        exposure.planes["SCI"] = image + 0.003 * ndimage.laplace(image**2 / image.max())
    assert_term_covers(made, observables, charge_migration=0.01)


@pytest.mark.parametrize("plane", ["level", "slope"])
def test_sky_directions_are_projected_out(plane):
    dataset = dataset_of(simulated(**BRIGHT))
    stamp, setup, data = (
        dataset.science.members[0].stamp,
        dataset.mode.setup,
        kernel_phase_data(dataset),
    )
    sky = 1e-4 * stamp.image.max() * np.linspace(1 if plane == "level" else -1, 1, len(stamp.image))
    change = extract(replace(stamp, image=stamp.image + sky), setup)[0].ratio
    change = setup.kernel @ np.angle(change / dataset.science.ratio)
    total = data.comparison.covariance
    assert change @ np.linalg.solve(total - data.term_covariance("sky"), change) > 20
    assert change @ np.linalg.solve(total, change) < 2


@pytest.mark.parametrize(
    ("origin_px", "offset_px", "cancels"),
    [
        ((0, 0), (0, 0), True),
        ((0, 0), (3, 0), False),
        ((3, 0), (0, 0), False),
        ((-3, 2), (3, -2), True),
    ],
)
def test_flat_errors_cancel_on_the_same_detector_pixels(origin_px, offset_px, cancels):
    made = simulated(**BRIGHT, flat_error=1e-3, calibrator_offset_px=offset_px)
    calibrator = replace(made.calibrators[0].exposure(), origin_px=origin_px)
    request = Request([made.target.exposure()], [calibrator])
    (dataset,) = reduce(request, Settings(**BARE | {"flat_error": None}))
    share = kernel_phase_data(dataset).variance_shares()["flat"]
    assert share < 0.02 if cancels else share > 0.5


def test_shares_add_up_and_name_the_limit():
    for photons, limit in ((1e6, "read"), (1e8, "photon"), (1e10, "drift")):
        shares = analysed(simulated(photons=photons), fit_pupil=False).datasets[0].noise_budget
        assert np.sum([(t.share, t.variance_share) for t in shares], axis=0) == pytest.approx(
            [1, 1]
        )
        assert max(shares, key=lambda term: term.share).name == limit


@either
def test_no_term_takes_away_part_of_a_companion(observables):
    """As a direction made from the data's own phases would."""
    truth = Companion(230, 118, 170)
    made = simulated(**BRIGHT | {"photons": 1e8}, companions=(truth,), calibrator_photons=3e7)
    assert analysed(made, observables=observables).companions[0].contrast == pytest.approx(
        170, rel=0.01
    )


def test_scatter_between_integrations_is_compared_with_the_errors():
    made = simulated(photons=1e8, cube=True, integrations=30)
    honest = analysed(made)
    assert honest.datasets[0].scatter_ratio == pytest.approx(1, abs=0.05)
    assert "scatter-mismatch" not in codes(honest)
    for exposure in (made.target, made.calibrators[0]):
        for plane in ("VAR_POISSON", "VAR_RNOISE"):
            exposure.planes[plane] /= 2
    product = analysed(made)
    assert product.datasets[0].scatter_ratio == pytest.approx(2, rel=0.05)
    assert "scatter-mismatch" in codes(product)
    assert np.median(product.limits.binary / honest.limits.binary) == pytest.approx(1, abs=0.06)
