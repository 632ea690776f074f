"""The simulator and the planner."""

from dataclasses import replace

import asdf
import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage
from stdatamodels.jwst import datamodels

from kernel_stage import KernelPhaseError, Settings, analyse
from kernel_stage._cli import main
from kernel_stage.instruments import find_instrument
from kernel_stage.simulation import Companion, Scene, open_plan, photons_from_w2, plan
from tests.support import ROOT, assert_recovered, codes, quick, scene, simulated

pytestmark = pytest.mark.slow
NIRISS = ["--instrument", "NIRISS", "--filter", "F480M"]


@pytest.mark.parametrize(
    ("mode", "cube"),
    [(("NIRISS", "F480M"), True), (("NIRCAM", "F466N"), False), (("MIRI", "F1000W"), True)],
)
def test_files_are_valid_data_models(mode, cube):
    for path in simulated(mode, cube=cube, integrations=3, bad_pixels=5).write("."):
        with datamodels.open(path, strict_validation=True) as model:
            model.validate()
            assert type(model).__name__ == ("CubeModel" if cube else "ImageModel")
            assert model.meta.exposure.psf_reference == path.name.startswith("calibrator")
            assert np.count_nonzero(model.dq) == 5 * (3 if cube else 1)


def test_noise_is_that_of_the_papers_table_and_of_the_planes():
    noisy, exact = (simulated(noise=noise, flat_error=0).target.planes for noise in (True, False))
    electrons = 1.61 * 2400
    assert exact["VAR_RNOISE"].mean() * electrons**2 == pytest.approx(15 * 14.849**2)
    assert exact["VAR_POISSON"].min() * electrons**2 > 0.04 * 2400
    assert 0.95 < exact["SCI"].sum() * electrons / 1.1181e7 < 1
    assert np.std((noisy["SCI"] - exact["SCI"]) / exact["ERR"]) == pytest.approx(1, abs=0.03)


@pytest.mark.shared_data
def test_star_agrees_with_an_independent_simulator():
    theirs = fits.getdata(scene("niriss_roll_a")[1])
    sharp = {"jitter_mas": 0, "diffusion_mas": 0}  # as theirs is
    ours = simulated(photons=1e8, offset_px=(0.25, -0.14), noise=False, **sharp).target.planes[
        "SCI"
    ]
    theirs, ours = theirs / theirs.sum(), ours / ours.sum()
    assert np.abs(ours - theirs).max() < 0.03 * theirs.max()


def test_command_with_a_companion_and_an_opd_map():
    tilt_um = np.tile(np.linspace(-1, 1, 50), (50, 1))
    fits.writeto("opd.fits", tilt_um, fits.Header({"BUNIT": "micron"}))
    options = ["--companion", "300", "80", "40", "--roll-deg", "200", "--opd", "opd.fits", "--cube"]
    assert main(["simulate", "--instrument", "nircam", "--filter", "f480m", *options]) == 0
    product = analyse("simulated/target_calints.fits", "simulated/calibrator_calints.fits", quick())
    assert_recovered(product.companions[0], Companion(300, 80, 40))
    # 2 um across 6.6 m is 62.5 mas, or one pixel.
    assert (product.datasets[0].x_px, product.datasets[0].y_px) == pytest.approx((41, 40), abs=0.05)


@pytest.mark.parametrize(
    "arguments",
    [
        ["simulate", "--instrument", "HUBBLE"],
        ["simulate", *NIRISS, "--photons", "-1"],
        ["simulate", *NIRISS, "--companion", "100", "0", "0.01"],
        ["simulate", *NIRISS, "--opd", "absent.fits"],
        ["simulate", *NIRISS, "--dithers", "0"],
        ["simulate", *NIRISS, "--dither-offsets-px", "0", "0", "1"],
        ["simulate", *NIRISS, "--dither-offsets-mas", "0", "0", "9000", "0"],
        ["simulate", *NIRISS, "--dithers", "2", "--dither-offsets-px", "0", "0"],
        ["simulate", *NIRISS, "--companion-redder-nm", "9"],
        ["plan", *NIRISS, "--photons", "1e7", "--maximum-cores", "many"],
        ["simulate", *NIRISS, "--diffusion-mas", "-1"],
        ["simulate", *NIRISS, "--cross-share", "1"],
        ["simulate", *NIRISS, "--calibrator-distance-arcmin", "1e300"],
        ["simulate", *NIRISS, "--calibrator-mask-shift-m", "nan", "0"],
        ["simulate", "--instrument", "MIRI", "--calibrator-mask-shift-m", "0.03", "0"],
        ["plan", *NIRISS],
        ["plan", "--instrument", "MIRI", "--w2", "10"],
        ["plan", *NIRISS, "--photons", "100"],
    ],
)
def test_bad_options_get_one_error_and_no_file(arguments, tmp_path, capsys):
    assert main(arguments) == 1
    assert capsys.readouterr().err.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.shared_data
@pytest.mark.long
def test_plan_predicts_the_limits_of_an_independent_scene(tmp_path):
    like_the_scene = ["--photons", "1.1181e7", "--diffusion-mas", "0"]
    assert main(["plan", *NIRISS, *like_the_scene, "--output", "plan.asdf"]) == 0
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")
    planned = asdf.load("plan.asdf")["limits"]
    real = analyse(*scene("niriss_single")[:2], Settings(fit_drift=False)).limits
    assert planned.keys() == real.keys()
    for test in ("binary", "neyman_pearson", "energy"):
        ratio = np.median(planned[test], axis=1) / np.median(real[test], axis=1)
        assert ratio[3:] == pytest.approx(1, abs=0.08)


def test_plan_follows_its_options():
    # A model star that could be trusted would take over some of the calibrator's noise.
    mode = replace(find_instrument("NIRCAM", "F480M"), speckle_flux=0.01)

    def depth(settings=None, **options):
        return np.median(
            plan(mode, Scene(**options), quick(drift_nm=0, **settings or {})).limits.neyman_pearson
        )

    usual = depth()
    assert depth(calibrator_photons=1e11) / usual == pytest.approx(np.sqrt(2), rel=0.03)
    # T_NP needs 2.326 + 0.468 sigma by default, and 3.090 + 1.645 here.
    strict = {"false_alarm": 1e-3, "detection_probability": 0.95}
    assert depth(strict) / usual == pytest.approx(2.794 / 4.735, rel=0.01)
    assert depth(read_noise_e=1) > 1.3 * usual


def centre_px(exposure):
    return np.array(ndimage.center_of_mass(exposure.planes["SCI"].astype(float) ** 2))[::-1]


def test_dithers_are_where_they_were_asked_and_share_the_light():
    options = {"noise": False, "shape": (40, 50)}
    whole = simulated(**options).target
    pixel_mas = whole.instrument.detector.pixel_mas
    made = simulated(dither_offsets_mas=((0, 0), (200, -100)), **options)
    assert made.target is made.targets[0]
    for first, second in (made.targets, made.calibrators):
        step_mas = (centre_px(second) - centre_px(first)) * pixel_mas
        assert step_mas == pytest.approx([200, -100], abs=1)
    assert made.target.planes["SCI"] == pytest.approx(whole.planes["SCI"], rel=1e-5)
    assert made.target.primary_header["EFFEXPTM"] == 1200
    assert len({e.exposure().mjd for e in made.targets + made.calibrators}) == 4
    assert len(set(made.write("."))) == 4
    with datamodels.open("target_dither2_cal.fits", strict_validation=True) as model:
        assert model.meta.dither.position_number == 2


def test_headers_do_not_know_the_pointing_errors():
    options = {"noise": False, "shape": (24, 24), "calibrators": 0, "wavefront_nm": 0}
    made = simulated(dithers=20, pointing_error_mas=20, **options)
    told = [[e.science_header[f"CRPIX{axis}"] - 1 for axis in "12"] for e in made.targets]
    misses_px = np.array([centre_px(e) for e in made.targets]) - told
    assert np.std(misses_px) * 65.5 == pytest.approx(20, rel=0.35)


def test_a_redder_star_is_less_sharp():
    """The sum of its squared pixels goes as the inverse square of the wavelength."""

    def sharpness(**colours):
        pair = {"companions": (Companion(2000, 0, 1),), "calibrators": 0, "wavefront_nm": 0}
        image = simulated(noise=False, **pair, **colours).target.planes["SCI"]
        return np.array([np.sum(rows**2) for rows in (image[30:50], image[60:])])

    usual, lower = sharpness(), (4.82 / 5.06) ** 2
    assert sharpness(target_redder_nm=240) / usual == pytest.approx([lower] * 2, abs=0.015)
    assert sharpness(companion_redder_nm=(240,)) / usual == pytest.approx([1, lower], abs=0.015)


@pytest.mark.long
def test_plan_takes_the_dithers_that_a_mode_needs():
    mode = find_instrument("NIRCAM", "F150W")
    with pytest.raises(KernelPhaseError, match="dithers"):
        plan(mode, settings=quick())
    pattern = ((0, 0), (1, 0), (0.5, 0.5), (0, 0.5), (0.5, 0))
    planned = plan(mode, Scene(dither_offsets_px=pattern), quick(observables="kernel-phases"))
    assert planned.observation.dithers == 5 and not planned.parameters.fit_drift
    assert codes(planned) >= {"undersampled", "limit-not-for-equal-pairs"}
    assert np.median(planned.limits.binary) > 50


def test_w2_magnitudes_are_on_the_papers_scale():
    assert photons_from_w2(14.1) == 1.1181e7
    assert photons_from_w2(7.6, 1200) == pytest.approx(2.2e9, rel=0.02)
    assert main(["plan", *NIRISS, "--w2", "16.6", "--time", "4800", "--null-draws", "1000"]) == 0
    assert open_plan("plan.asdf").observation.photons == pytest.approx(2.2362e6)


def test_a_product_is_no_plan():
    with pytest.raises(KernelPhaseError, match="is not a plan"):
        open_plan(ROOT / "tests" / "fixtures" / "format1_kerphase.asdf")
