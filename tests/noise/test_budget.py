"""Each term of the budget covers the fault that it is there for."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from kernel_stage import Settings
from kernel_stage.analysis._reduce import reduce
from kernel_stage.extraction._phases import extract
from kernel_stage.extraction._stamp import make_stamp
from kernel_stage.noise._probes import flux_estimators
from kernel_stage.noise._whitening import inverse_root
from kernel_stage.simulation import Companion
from tests.support import analysed, codes, simulated

BRIGHT = {"photons": 2.2e9, "drift_nm": 0, "noise": False}
BARE = {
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
    calibrators = [calibrator.exposure() for calibrator in made.calibrators]
    return reduce([made.target.exposure()], calibrators, Settings(**settings))[0][0]


def spurious_energy(made, **settings):
    """T_E of noise-free images, which is all due to the fault."""
    dataset = dataset_of(made, **BARE | settings)
    return np.sum((inverse_root(dataset.summary[0]) @ dataset.kernel_phases) ** 2)


def test_whitened_pixel_noise_is_standard_normal():
    exact = simulated(noise=False, drift_nm=0, flat_error=0, bad_pixels=15)
    dataset = dataset_of(exact, **BARE)
    root = inverse_root(dataset.summary[0] / 2)
    rng, planes = np.random.default_rng(0), exact.target.planes
    whitened = []
    for _ in range(40):
        noisy = planes | {"SCI": planes["SCI"] + planes["ERR"] * rng.standard_normal((80, 80))}
        stamp = make_stamp(replace(exact.target, planes=noisy).exposure())
        phases = extract(stamp, dataset.calibration.setup)[0]
        whitened.append(root @ (phases.kernel_phases - dataset.science.phases.kernel_phases))
    # Fitting the sky and the centre to each noisy frame is part of what is measured.
    assert np.var(whitened) == pytest.approx(1, abs=0.04)
    assert np.mean(np.abs(whitened) > 2) == pytest.approx(0.0455, abs=0.008)


def assert_term_covers(made, **term):
    """Without the term the fault could pass for a companion, and with it little is left."""
    without = spurious_energy(made)
    assert without > 20, without
    assert spurious_energy(made, **term) < 0.1 * without


def test_spectrum():
    assert_term_covers(simulated(**BRIGHT, calibrator_redder_nm=20), spectral_mismatch=0.1)


def test_drift():
    made = simulated(**BRIGHT | {"drift_nm": 16})
    kernels = len(dataset_of(made, **BARE).kernel_phases)
    assert spurious_energy(made) > 3 * kernels
    assert spurious_energy(made, drift_nm=16) < kernels


def test_stripes():
    made = simulated(noise=False, drift_nm=0)
    planes = made.target.planes
    planes["SCI"] += np.sqrt(planes["VAR_RNOISE"]) * np.random.default_rng(0).standard_normal(80)
    # Covered, an error adds at most 1 for each of its directions, and there are about 60 columns.
    assert spurious_energy(made) > 60 > spurious_energy(made, stripe_noise=1)


def test_jitter():
    made = simulated(**BRIGHT, jitter_mas=0)
    assert_term_covers(
        replace(made, target=simulated(**BRIGHT, jitter_mas=10).target), jitter_mas=7
    )


def test_well_depth():
    # The term knows the unaberrated star; an 80 nm wavefront leaves a quarter of the energy.
    made = simulated(**BRIGHT, calibrator_offset_px=(0.4, 0.3), wavefront_nm=0)
    for exposure in (made.target, made.calibrators[0]):
        image = exposure.planes["SCI"].astype(float)
        exposure.planes["SCI"] = image + 0.003 * ndimage.laplace(image**2 / image.max())
    assert_term_covers(made, charge_migration=0.01)


@pytest.mark.parametrize("plane", ["level", "slope"])
def test_sky_directions_are_projected_out(plane):
    dataset = dataset_of(simulated(**BRIGHT))
    stamp, setup = dataset.science.stamp, dataset.calibration.setup
    sky = 1e-4 * stamp.image.max() * np.linspace(1 if plane == "level" else -1, 1, len(stamp.image))
    change = extract(replace(stamp, image=stamp.image + sky), setup)[0].kernel_phases
    change -= dataset.science.phases.kernel_phases
    total = dataset.summary[0]
    assert change @ np.linalg.solve(total - dataset.term_covariance("sky"), change) > 20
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
    dataset = reduce(
        [made.target.exposure()], [calibrator], Settings(**BARE | {"flat_error": None})
    )[0][0]
    share = {name: of_variance for name, _, of_variance in dataset.summary[1]}["flat"]
    assert share < 0.02 if cancels else share > 0.5


def test_shares_add_up_and_name_the_limit():
    for photons, limit in ((1e6, "read"), (1e8, "photon"), (1e10, "drift")):
        shares = dataset_of(simulated(photons=photons), fit_pupil=False).summary[1]
        assert np.sum([values for _, *values in shares], axis=0) == pytest.approx([1, 1])
        assert max(shares, key=lambda row: row[1])[0] == limit


def test_no_term_takes_away_part_of_a_companion():
    """As a direction made from the data's own phases would."""
    truth = Companion(230, 118, 170)
    made = simulated(**BRIGHT | {"photons": 1e8}, companions=(truth,), calibrator_photons=3e7)
    assert analysed(made).companions[0].contrast == pytest.approx(170, rel=0.01)
    dataset = dataset_of(made)
    estimators = flux_estimators(dataset.calibration.setup, dataset.summary[0])
    assert np.diag(estimators @ dataset.summary[0] @ estimators.T) == pytest.approx(1)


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
