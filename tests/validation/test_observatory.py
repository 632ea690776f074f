"""The test observatory is the validation's truth, so it is checked against others' truth."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import optimize

from kernel_stage import analyse
from kernel_stage.simulation import Companion
from tests.support import SHARED, assert_recovered, quick
from tests.validation import effects, impostors, observatory, real_stars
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
    assert np.std(effects.cirrus(star, rng) - star) == pytest.approx(1e-3 * star.max())
    pattern = effects.readout_pattern(star, rng, step_e=0) - star
    assert pattern[:, 0].std() == pytest.approx(60)
    assert np.abs(np.diff(pattern)) == pytest.approx(30)
    point = np.pad([[1.0]], 60)
    cross = effects.cruciform(point, offset_px=(0.5, 0))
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


def frames(mode, **options):
    """The target's and the calibrator's shares of the light, with next to no noise."""
    quiet = {"read_variance": 0, "pointing_px": 0, "place_px": (mode.size_px // 2,) * 2}
    made = pair(mode, 1e15, 0, None, **quiet | options)
    return [own[0].pixels.planes["SCI"] / 1e15 for own in made]


def test_diffusion_lowers_the_amplitudes_as_a_gaussian():
    mode = Mode("NIRISS", "F480M")
    sharp, spread = (np.fft.fft2(frames(mode, diffusion_mas=mas)[0])[0, 14] for mas in (0, 20))
    cycles_per_mas = 14 / 64 / mode.pixel_mas[0]
    expected = np.exp(-2 * (np.pi * 20 * cycles_per_mas) ** 2)
    assert abs(spread / sharp) == pytest.approx(expected, abs=2e-3)


def test_low_orders_lower_the_calibrators_peak_as_marechal_says():
    mode = Mode("NIRCAM", "F480M", size_px=16)
    opd_nm = 150 * mode.low_orders(np.random.default_rng(0))
    strehl = mode.star(opd_nm, (8, 8)).max() / mode.star(0, (8, 8)).max()
    assert strehl == pytest.approx(np.exp(-((2e-9 * np.pi * 150 / mode.band_m[0]) ** 2)), abs=3e-3)
    usual, (target, calibrator) = frames(mode)[0], frames(mode, low_orders_nm=(0, 300))
    assert target == pytest.approx(usual, abs=1e-7)
    assert calibrator.max() < 0.95 * usual.max()


def test_a_pattern_is_shared_only_on_the_same_pixels():
    mode = Mode("NIRCAM", "F480M", size_px=32)
    usual = np.array(frames(mode))
    near, far = (
        frames(mode, pattern_e=1e12, calibrator_origin_px=origin_px) - usual
        for origin_px in ((0, 0), (900, 0))
    )
    assert near.std() == pytest.approx(1e-3, rel=0.1)
    assert near[0] == pytest.approx(near[1])
    assert np.std(far[0] - far[1]) == pytest.approx(np.sqrt(2) * 1e-3, rel=0.1)


def test_only_the_targets_mask_moves():
    still, moved = (Mode("NIRISS", "F480M", "NRM", 16, shift_m) for shift_m in (0, 0.01j))
    centres_m = [np.average(mode.points_m, weights=mode.clear) for mode in (still, moved)]
    assert centres_m[1] - centres_m[0] == pytest.approx(0.01j, abs=1e-3)
    mode = Mode("NIRISS", "F480M", size_px=16)
    target, calibrator = np.abs(np.subtract(frames(mode, mask_shift_m=0.037), frames(mode)))
    assert calibrator.max() < 1e-7 < 1e-5 < target.max()


def test_knots_hold_a_quarter_of_a_per_cent():
    cross = effects.knotted_cruciform(np.pad([[1.0]], 40), start_px=13.5, offset_px=(0, 2))
    arm = cross[42, 40:]
    assert arm[1:22].sum() == pytest.approx(0.0025 + 0.035 * (1 - np.exp(-8 / 100)), rel=1e-3)
    assert arm.argmax() == 14


def test_an_exponential_disc_has_its_known_visibility():
    cycles = np.linspace(0, 3, 50)
    known = (1 + (2 * np.pi * cycles / 1.67835) ** 2) ** -1.5
    assert impostors.sersic(1)(cycles) == pytest.approx(known, abs=2e-4)


@pytest.mark.parametrize("kind", impostors.KINDS)
def test_a_companion_adds_only_its_light_to_an_impostor(kind):
    def light(companions):
        target = impostors.KINDS[kind](0, companions)[0][0]
        return target.pixels.read("SCI", *[slice(None)] * 3).sum(axis=0), target

    (alone, _), (beside, target) = light(()), light([(500, 70, 2)])
    rows, columns = np.unravel_index((beside - alone).argmax(), alone.shape)
    ra_deg, dec_deg = np.subtract(target.to_sky(columns, rows), target.target_deg)
    east, north = 3.6e6 * ra_deg * np.cos(np.radians(target.target_deg[1])), 3.6e6 * dec_deg
    miss_mas = abs(north + 1j * east - 500 * np.exp(1j * np.radians(70)))
    assert miss_mas < target.instrument.detector.pixel_mas[0]
