"""Where two mechanisms meet, neither may undo or hide what the other did."""

from dataclasses import replace

import numpy as np
import pytest

from kernel_stage import KernelPhaseError, analyse
from kernel_stage.instruments import Stability
from kernel_stage.simulation import Companion
from tests.scorecard import conditions
from tests.scorecard.trials import _drifted
from tests.support import analysed, assert_recovered, codes, quick, simulated
from tests.validation import flight_stars, impostors, measured

pytestmark = [pytest.mark.shared_data, pytest.mark.slow]


def test_leaving_an_exposure_out_keeps_the_galaxy_that_was_allowed_for():
    targets, calibrators, (truth,) = conditions.galaxy_and_slip(1)
    product = analyse(targets, calibrators, quick(max_window=14))
    assert product.detection.classification == "companion"
    (found,) = product.companions
    assert_recovered(found, truth, mas=40, share=0.3)


def test_exports_and_the_papers_test_keep_a_galaxy_that_a_rival_explains():
    visit = impostors.Visit(impostors._FAINT, 0)
    shape = visit.ellipse(impostors.sersic(1), 120, 0.7)
    at_px = visit.places_px["target"][0] + visit.offset_px(400, 220)
    galaxy = 0.3 * visit.setup.photons * visit.draw["target"](at_px, shape=shape)
    target = visit.exposure("target", visit.light("target", 0) + galaxy, 0)
    product = analyse(target, visit.exposures("calibrator"), quick())
    assert product.detection.rejected[0].classification == "extended"
    assert product.detection.kernel_phase.log10_p_value < -10
    (dataset,) = product.datasets
    raw = dataset.raw_kernel_phases.mean(axis=0)
    assert dataset.kernel_phases @ raw / (raw @ raw) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", ["other", "target"])
def test_a_calibrators_error_is_not_put_down_to_a_target_of_the_same_name(name):
    good, cut = (
        simulated(("NIRISS", band), calibrator_offset_px=(x_px, 0), shape=(36, 36))
        for band, x_px in (("F480M", 0), ("F430M", 11))
    )
    targets = [replace(made.target.exposure(), name="target") for made in (good, cut)]
    others = [replace(made.calibrators[0].exposure(), name=name) for made in (good, cut)]
    with pytest.raises(KernelPhaseError, match="pixels from the edge"):
        analyse(targets, others, quick())


def test_a_variance_fit_that_gives_up_says_so(monkeypatch):
    made = simulated(photons=1e9, drift_nm=60, shape=(36, 36), broad_band=False)
    assert "variances-unsettled" not in codes(analysed(made))
    monkeypatch.setattr("kernel_stage.noise.variances._likelihood._MOST_STEPS", 1)
    assert "variances-unsettled" in codes(analysed(made))


def test_screening_leaves_the_amplitudes_alone_where_they_are_not_steady():
    """A centrosymmetric pair of spots changes only amplitudes, as a change of the seeing does."""
    sky = conditions.Telescope(0)
    spots = [Companion(300, angle, 30) for angle in (40, 220)]
    stars = [sky.star(f"other{n}", 1e7, companions=spots * (n == 0)) for n in range(3)]
    stars.append(sky.star("target", 1e7))

    def set_aside(is_steady):
        mode = replace(stars[0].instrument, stability=Stability(steady_amplitudes=is_steady))
        *others, target = (replace(star, instrument=mode) for star in stars)
        return [c.set_aside for c in analyse(target, others, quick()).datasets[0].calibrators]

    assert sum(set_aside(True)) == 1
    assert not any(set_aside(False))


@pytest.mark.long
def test_a_drifts_dark_speckle_is_no_negative_star():
    """This measured drift of 27 nm leaves a negative peak of T_B = 56."""
    product = analyse(*_drifted("NIRCam F212N", 2), measured.settings_for(2))
    assert not product.detection.rejected
    assert codes(product) == {"wavefront-changed"}


@pytest.mark.parametrize(("separation_mas", "contrast"), [(400, 50), (600, 200)])
def test_the_variances_do_not_absorb_two_like_sources_on_opposite_sides(separation_mas, contrast):
    truth = [Companion(separation_mas, angle, contrast) for angle in (70, 250)]
    product = analysed(simulated(photons=1e8, companions=tuple(truth), shape=(36, 36), seed=1))
    found = sorted(product.companions, key=lambda one: one.position_angle_deg)
    for pair in zip(found, truth, strict=True):
        assert_recovered(*pair)


def test_nearly_equal_faint_stars_leave_the_side_open():
    made = simulated(photons=1e5, companions=(Companion(60, 40, 1.3),), shape=(36, 36))
    product = analysed(made)
    angles_deg = np.array(product.companions[0].posterior)[:, 1]
    assert "ambiguous-position" in codes(product)
    assert 0.02 < np.mean(np.cos(np.radians(angles_deg - 40)) < 0) < 0.98


def test_a_single_stars_variances_do_not_hide_the_companion_that_raised_them(tmp_path):
    """At this flight star's limit, T_B is 10 under those variances and 40 beside the source."""
    names = ("1084_1810", "0654_1737", "0659_1361", "1053_1735", "1916_1476")
    star, *calibrators = (flight_stars.FOLDER / f"a444_{name}_cal.fits" for name in names)
    flight_stars.write_pair(star, tmp_path / star.name, 250, 80, 97, np.random.default_rng(0))
    (found,) = analyse(tmp_path / star.name, calibrators, quick()).companions
    assert_recovered(found, Companion(250, 80, 97), mas=40, share=0.4)


def test_an_equal_pair_too_close_to_divide_out_does_not_make_its_target_extended():
    sky = conditions.Telescope(0)
    pair = sky.star("pair", 1e8, sky.drift(0, 4), companions=[Companion(60, 50, 1)])
    product = analyse(sky.star("target", 1e8), pair, quick())
    assert product.detection.classification == "single"
    assert {"companion-in-calibrator", "no-calibrator"} <= codes(product)
