"""The test observatory is the validation's truth, so it is checked against others' truth."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import optimize

from kernel_stage import analyse
from kernel_stage.simulation import Companion
from tests.support import SHARED, assert_recovered, quick
from tests.validation import observatory, real_stars
from tests.validation.observatory import Mode, pair

pytestmark = pytest.mark.shared_data


@pytest.mark.parametrize(
    "mode", [Mode("NIRISS", "F430M", "NRM"), Mode("NIRCAM", "F212N"), Mode("MIRI", "F1000W")]
)
def test_the_package_finds_a_companion_where_it_was_put(mode):
    truth = Companion(2.2 * mode.resolution_mas, 70, 40)
    product = analyse(*pair(mode, 1e7, 1, 0, [truth]), quick())
    assert_recovered(product.companions[0], truth, mas=0.05 * mode.resolution_mas)


@pytest.mark.parametrize(
    ("name", "instrument"), [("MIRI_F770W", "MIRI"), ("NRCA5_F444W", "NIRCAM")]
)
def test_wings_are_those_of_stpsf(name, instrument):
    fine = fits.getdata(SHARED / "stpsf" / f"UDS_{name}_OS4_GRID1.fits")[0]
    size = len(fine) // 4
    theirs = fine.reshape(size, 4, size, 4).sum(axis=(1, 3))
    ours = Mode(instrument, name[-5:], size_px=size).star(0, [size // 2] * 2)
    offsets = np.abs(np.mgrid[:size, :size] - size // 2)
    radius = np.hypot(*offsets)
    wings = (radius > 10) & (radius < 30) & (offsets.min(axis=0) > 2)  # less the cruciform

    def agreement(image):
        return np.corrcoef((image * radius**3)[wings], (theirs * radius**3)[wings])[0, 1]

    assert agreement(ours) > 0.8
    if instrument == "MIRI":  # only its pupil is turned enough to tell
        assert agreement(ours[:, ::-1]) < 0.5


def test_undersampled_pixels_hold_the_integral_of_the_diffracted_light():
    mode, place_px = Mode("NIRCAM", "F115W", size_px=12), (5.3, 6.45)
    opd_nm = mode.static(np.random.default_rng(0))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    fine_px = (np.arange(12)[:, None] + nodes / 2).ravel()
    step_m, direct = observatory.WIDTH_M / len(opd_nm), 0
    for wavelength_m, share in zip(mode._quadrature[0], mode._spectrum(0), strict=True):
        cycles = np.radians(mode.pixel_mas.mean() / 3.6e6) * step_m / wavelength_m
        x, y = (
            np.exp(-2j * np.pi * cycles * np.outer(fine_px - at, np.arange(len(opd_nm))))
            for at in place_px
        )
        field = y @ (mode.clear * np.exp(2e-9j * np.pi * opd_nm / wavelength_m)) @ x.T
        direct += share * np.abs(cycles * field) ** 2 / np.sum(mode.clear**2)
    direct = np.einsum("iajb,a,b->ij", direct.reshape(12, 8, 12, 8), weights / 2, weights / 2)
    assert np.abs(mode.star(opd_nm, place_px, jitter_mas=0) - direct).max() < 1e-6 * direct.max()


def test_drifts_have_the_size_that_their_file_states():
    mode = Mode("NIRCAM", "F480M")
    stated_nm = fits.getdata(SHARED / "wavefronts.fits", "DRIFT_INFO")["rms_nm"]
    ours_nm = [mode.drift_rms_nm(index) for index in range(observatory.DRIFT_COUNT)]
    assert np.median(ours_nm / stated_nm) == pytest.approx(1, abs=0.02)
    assert np.max(ours_nm / stated_nm) < 1.02  # the file's figures keep the tilt, and ours do not


def test_effects_have_the_stated_strength():
    rng, star = np.random.default_rng(0), 1e6 * Mode("MIRI", "F770W").star(0, (32, 32))
    assert np.std(observatory.cirrus(star, rng) - star) == pytest.approx(1e-3 * star.max())
    pattern = observatory.readout_pattern(star, rng, step_e=0) - star
    assert pattern[:, 0].std() == pytest.approx(60)
    assert np.abs(np.diff(pattern)) == pytest.approx(30)
    point = np.pad([[1.0]], 60)
    cross = observatory.cruciform(point, offset_px=(0.5, 0))
    assert cross.sum() == pytest.approx(1, abs=1e-3)
    assert cross.sum(axis=0) @ np.arange(-60, 61) == pytest.approx(0.15 * 0.5, rel=0.05)


@pytest.mark.parametrize(
    ("name", "instrument", "index"),
    [("miri_knots", "MIRI", 5), ("nircam_across_field", "NIRCAM", 17)],
)
def test_flight_stars_are_those_of_the_shared_files(name, instrument, index):
    with fits.open(SHARED / "impostors" / name / "target_cal.fits") as hdus:
        header = hdus[0].header + hdus["SCI"].header
        unit = np.sqrt(hdus["VAR_RNOISE"].data.mean() / observatory.READ_VARIANCE)
        image, error = hdus["SCI"].data / unit, hdus["ERR"].data / unit
    (place,) = (
        place
        for place in real_stars.flight_places(instrument)
        if (place.detector, place.index) == (header["DETECTOR"], index)
    )
    assert place.origin_px == (header["SUBSTRT1"] - 1, header["SUBSTRT2"] - 1)
    theirs = [[3.6e6 * header[f"CD{i}_{j}"] for j in (1, 2)] for i in (1, 2)]
    np.testing.assert_allclose(place.to_east_north_mas(header["ROLL_REF"]), theirs, atol=1e-3)

    def residuals(at_px):
        return (((1e6 * place.star(at_px) + real_stars.SKY_E).clip(0) - image) / error).ravel()

    fit = optimize.least_squares(residuals, [len(image) // 2] * 2)
    assert np.mean(fit.fun**2) == pytest.approx(1, abs=3 * np.sqrt(2 / image.size))
