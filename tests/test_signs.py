"""Every sign and orientation, each against something that the package did not make."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from scipy import fft, ndimage

from kernel_stage import Exposure, analyse
from kernel_stage.extraction.finding import geometry_at, nominal_geometry
from kernel_stage.instruments import find_instrument
from kernel_stage.io import read_exposure
from kernel_stage.optics._fourier import Transform
from kernel_stage.optics._geometry import polar
from kernel_stage.optics._imaging import Imager
from kernel_stage.optics._transfer import ModelStar
from kernel_stage.simulation import Companion
from tests.support import SHARED, assert_recovered, codes, flight, quick, scene, simulated

STPSF = {
    "UDS_MIRI_F770W_OS4_GRID1.fits": ("MIRI", "F770W"),
    "UDS_NRCA5_F444W_OS4_GRID1.fits": ("NIRCAM", "F444W"),
}


def test_transform_has_numpys_sign_and_x_along_columns():
    image = np.random.default_rng(0).random((12, 16))
    ours = Transform(np.array([[3 / 16, 1 / 12]]), np.arange(16), np.arange(12))(image)
    assert ours[0] == pytest.approx(np.fft.fft2(image)[1, 3])


def test_detector_axes_on_the_sky():
    miri = find_instrument("MIRI").detector
    matrix = nominal_geometry(miri, roll_deg=30).pixel_to_sky_mas
    assert polar(matrix[:, 1]) == pytest.approx((111.336, 30 + 4.8354))
    assert polar(matrix[:, 0]) == pytest.approx((110.498, (30 + 4.8354 - 90) % 360))


def test_a_wavefront_rising_towards_x_moves_the_star_that_way():
    mode = find_instrument("NIRCAM", "F480M")
    tilt_nm = np.tile(np.linspace(-1000, 1000, 64), (64, 1))
    image = Imager(mode.pupil, mode.band, 63 * np.eye(2), (41, 41)).image(tilt_nm, [(20, 20, 1)])
    assert np.unravel_index(image.argmax(), image.shape) == (20, 21)  # 2 um over 6.6 m is 62 mas


def test_simulated_companion_is_where_astropy_says():
    made = simulated(companions=(Companion(900, 70, 1.5),), roll_deg=200, noise=False).target
    image = made.planes["SCI"].copy()
    image[34:47, 34:47] = 0
    row, column = np.unravel_index(image.argmax(), image.shape)
    wcs = WCS(made.science_header)
    star, companion = wcs.pixel_to_world(40, 40), wcs.pixel_to_world(column, row)
    assert star.position_angle(companion).deg == pytest.approx(70, abs=3)
    assert star.separation(companion).mas == pytest.approx(900, abs=45)


@pytest.mark.shared_data
def test_flight_wcs_agrees_with_astropy_and_with_the_nominal_geometry():
    exposure = read_exposure(flight("012"))
    matrix = geometry_at(exposure, 45, 40)[0].pixel_to_sky_mas
    header = fits.getheader(flight("012"), "SCI")
    for key in list(header):
        if key.startswith(("MJD", "OBSGEO")):
            del header[key]
    wcs = WCS(header, fix=False)
    star, other = (SkyCoord(wcs.pixel_to_world(*pixel)) for pixel in ((45, 40), (48, 44)))
    expected = (star.separation(other).mas, star.position_angle(other).deg)
    assert polar(matrix @ [3, 4]) == pytest.approx(expected, rel=1e-3)
    nominal = nominal_geometry(exposure.instrument.detector, exposure.roll_deg).pixel_to_sky_mas
    assert np.abs(nominal - matrix).max() < 0.01 * 65


@pytest.mark.shared_data
def test_product_predicts_its_own_kernel_phases_by_the_documented_formula():
    target, calibrator, (truth,) = scene("nircam_bright_companion")
    dataset = analyse(target, calibrator, quick()).datasets[0]
    angle = np.radians(truth["position_angle_deg"])
    offset = truth["separation_mas"] * np.array([np.sin(angle), np.cos(angle)])
    visibility = 1 + np.exp(-2j * np.pi * dataset.sky_frequencies_per_mas @ offset) / 5
    assert np.corrcoef(dataset.kernel @ np.angle(visibility), dataset.kernel_phases)[0, 1] > 0.95


def stpsf_frame(name, dx_px=0.0, dy_px=0.0):
    """STPSF's oversampled star, moved and binned to the detector's pixels."""
    fine = fits.getdata(SHARED / "stpsf" / name)[0].astype(float)
    moved = fft.ifft2(ndimage.fourier_shift(fft.fft2(fine), (4 * dy_px, 4 * dx_px))).real
    size = len(fine) // 4
    return moved.reshape(size, 4, size, 4).sum(axis=(1, 3)) / fine.sum()


@pytest.mark.shared_data
def test_miri_pupil_turns_the_way_that_stpsf_has_it():
    name, mode = "UDS_MIRI_F770W_OS4_GRID1.fits", find_instrument("MIRI", "F770W")
    truth = stpsf_frame(name)
    radius = np.hypot(*(np.mgrid[:73, :73] - 36))
    wings = (radius > 10) & (radius < 30) & (np.abs(np.mgrid[:73, :73] - 36).min(axis=0) > 2)

    def agreement(sign):
        detector = replace(mode.detector, angle_deg=sign * mode.detector.angle_deg)
        to_pupil = nominal_geometry(detector, 0).pixel_to_pupil_mas
        ours = ModelStar(mode.pupil, mode.band, to_pupil, 73).image(36, 36)
        return np.corrcoef((ours * radius**3)[wings], (truth * radius**3)[wings])[0, 1]

    assert agreement(+1) > 0.8 > 0.5 > agreement(-1)


@pytest.mark.shared_data
@pytest.mark.parametrize("name", STPSF)
@pytest.mark.parametrize(("dx_px", "dy_px", "contrast"), [(2.3, 1.1, 30), (-4.6, 7.2, 200)])
@pytest.mark.slow
def test_binary_of_stpsf_stars(name, dx_px, dy_px, contrast):
    mode, rng, roll_deg = find_instrument(*STPSF[name]), np.random.default_rng(3), 123.0
    binary = stpsf_frame(name, 0.2, -0.1) + stpsf_frame(name, 0.2 + dx_px, dy_px - 0.1) / contrast
    exposures = []
    for label, star in (("target", binary), ("calibrator", stpsf_frame(name, 0.1, 0.1))):
        counts = rng.poisson(1e8 * star.clip(0) + 3000.0)
        exposures.append(
            Exposure.from_arrays(label, mode, counts, variance=counts, roll_deg=roll_deg)
        )
    product = analyse(*exposures, quick())
    x_mas, y_mas = np.multiply((dx_px, dy_px), mode.detector.pixel_mas)
    angle_deg = roll_deg + mode.detector.angle_deg + np.degrees(np.arctan2(-x_mas, y_mas))
    (found,) = product.companions
    assert_recovered(found, Companion(np.hypot(x_mas, y_mas), angle_deg, contrast))
    assert "undersampled" in codes(product)
