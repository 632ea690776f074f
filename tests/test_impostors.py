"""The shared impostors and the crowded flight file, each of which once gave a wrong verdict."""

import json

import numpy as np
import pytest

from kernel_stage import Settings, analyse
from kernel_stage.surveys.results import measured_columns
from tests.support import SHARED, analysed, codes, quick, scene, simulated
from tests.validation import impostors
from tests.validation.trials import Companion

pytestmark = [pytest.mark.shared_data, pytest.mark.slow]
IMPOSTORS = SHARED / "impostors"


def run(name, **settings):
    truth = json.loads((IMPOSTORS / "truth.json").read_text())[name]
    files = ([IMPOSTORS / name / f for f in truth[role]] for role in ("targets", "calibrators"))
    return analyse(*files, quick(**settings)), truth["companions"]


def assert_within_errors(found, truth):
    for name, value in truth.items():
        assert abs(found[name] - value) < 3 * found[f"{name}_err"], name


@pytest.mark.parametrize(
    "name", ["miri_knots", "nircam_across_field", "mask_moved", "slip_in_cube", "ray_in_dither"]
)
@pytest.mark.long
def test_real_stars_effects_are_within_the_budget(name):
    product, _ = run(name, max_window=14 if name == "miri_knots" else 9)
    assert product.detection.classification == "single"


@pytest.mark.parametrize(
    ("name", "classification", "of_star", "code"),
    [
        ("galaxy", "extended", "extended", "not-point-like"),
        ("disc_on_target", "extended", "extended", "not-point-like"),
        ("disc_on_calibrator", "artefact", "artefact", "extended-calibrator"),
        ("shaky_guiding", "artefact", "artefact", "poor-guiding"),
        ("negative_star", "artefact", "single", "negative-source"),
        ("own_negative_image", "artefact", "single", "negative-source"),
    ],
)
@pytest.mark.long
def test_a_rival_that_fits_better_gives_the_class(name, classification, of_star, code):
    product, _ = run(name, max_window=14 if name in ("own_negative_image", "shaky_guiding") else 9)
    assert product.detection.classification == of_star
    assert product.detection.rejected[0].classification == classification
    assert not product.companions
    assert not product.detection.detected
    assert code in codes(product)
    assert classification in product.summary()
    assert min(fit.delta_chi2 for fit in product.detection.rejected[0].rival_models) < -9
    row = measured_columns(product)
    assert row["rival_delta_chi2"] < 0
    assert (row["size_mas"] is not None) == (classification == "extended")


def test_a_slipped_dither_is_left_out_and_the_companion_beside_it_is_found():
    product, (truth,) = run("slip_beside_companion")
    (found,) = product.companions
    assert product.detection.classification == found.classification == "companion"
    assert_within_errors(found, truth)
    (slip,) = product.detection.rejected
    assert slip.classification == "artefact"
    assert any(f"{slip.model.filename} was left out" in w.message for w in product.warnings)


def test_angles_are_from_the_star_that_the_product_names():
    (crowded,) = (SHARED / "crowded").glob("*.fits")
    product = analyse(crowded, None, Settings(x=41, y=49, null_draws=1000))
    dataset, found = product.datasets[0], product.companions[0]
    angle = np.radians(found.position_angle_deg)
    offset_mas = found.separation_mas * np.array([np.sin(angle), np.cos(angle)])
    star_px = np.array([dataset.x_px, dataset.y_px])
    companion_px = star_px + np.linalg.solve(dataset.pixel_to_sky_mas, offset_mas)
    assert np.abs([star_px - (50, 53), companion_px - (41, 49)]).max() < 1
    assert "primary-named" in codes(product)
    assert "pupil-mismatch" not in codes(product)


@pytest.mark.parametrize("contrast", [np.inf, 1100, 300])
def test_the_statistic_depends_on_the_data_alone(contrast):
    """The middle contrast puts T_B between the thresholds."""
    companions = (Companion(260, 70, contrast),) if np.isfinite(contrast) else ()
    made = simulated(photons=1.1e7, companions=companions, shape=(44, 44))
    products = [
        analysed(made, false_alarm=level, null_draws=draws)
        for level, draws in ((1e-6, 4000), (0.5, 1000))
    ]
    strict, lax = (product.detection for product in products)
    assert strict.binary.statistic == lax.binary.statistic
    assert strict.best_fit == lax.best_fit
    for product in products:
        test = product.detection.binary
        assert product.detection.detected == bool(product.companions)
        assert product.detection.detected == (test.statistic > test.threshold)


@pytest.mark.parametrize("name", ["nircam_bright_companion", "nircam_short"])
def test_the_shared_scenes_binaries_are_companions(name):
    target, calibrator, _ = scene(name)
    assert analyse(target, calibrator, quick()).detection.classification == "companion"


def elongated_galaxy():
    visit = impostors.Visit(impostors._FAINT, 0)
    truth = impostors.Galaxy(80, 0.5, visit.angle_deg % 180, 1)
    return *impostors._with_galaxy(visit, truth), truth


def test_a_galaxy_is_given_its_shape():
    targets, calibrators, truth = elongated_galaxy()
    model = analyse(targets, calibrators, quick()).detection.rejected[0].model
    assert model.size_mas == pytest.approx(truth.half_light_mas, rel=0.3)
    assert model.flattening == pytest.approx(1 - truth.axis_ratio, abs=0.2)
    assert abs((model.position_angle_deg - truth.position_angle_deg + 90) % 180 - 90) < 15


def test_the_slipped_one_of_two_integrations_is_left_out():
    truth = Companion(350, 200, 90)
    product = analyse(*impostors.slip_in_short_cube(3, [truth]), quick())
    (found,) = product.companions
    assert_within_errors(found, vars(truth))
    assert "integrations-rejected" in codes(product)


def test_a_slip_too_mild_for_the_cleaning_is_put_down_to_its_integration():
    visit = impostors.Visit(impostors._CUBE, 0)
    still, slipped = (visit.light("target", 0, px) for px in (0, np.array([0.8, 0])))
    target = visit.exposure("target", np.array([still, 0.95 * still + 0.05 * slipped]))
    calibrator = visit.exposure("calibrator", np.array([visit.light("calibrator")] * 2))
    product = analyse(target, calibrator, quick())
    (slip,) = product.detection.rejected
    assert (slip.model.name, slip.model.integration) == ("one integration", 1)
    assert list(product.datasets[0].integrations) == [0]
    assert not product.companions


def test_a_stars_own_speckles_are_no_companion():
    """With no calibrator, DWARF-C has a bright one at 7.7 lambda/D."""
    (path,) = (SHARED / "archive" / "module").glob("jw09999003*nrca3/*_cal.fits")
    assert analyse(path, None, quick(max_separation=690)).detection.classification == "single"


@pytest.mark.long
def test_a_bright_negative_star_is_fitted_and_not_filled_as_cold_pixels():
    truth = Companion(700, 290, 100)
    product = analyse(*impostors.own_negative_image(18, [truth]), quick(max_window=14))
    (found,) = product.companions
    assert_within_errors(found, vars(truth))
    assert codes(product) & {"negative-source", "hot-pixels"} == {"negative-source"}
