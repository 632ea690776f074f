"""Real skies hold more than the star: spikes, passing bodies, other stars, and a wrong WCS."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from kernel_stage import Settings, analyse, open_product, survey
from kernel_stage.photometry._chance import Counts
from kernel_stage.simulation import Companion
from kernel_stage.surveys.results._completeness import Reach, binary_share
from tests.scorecard.conditions import Telescope, nebula
from tests.support import SHARED, assert_recovered, codes, long, quick
from tests.survey.archive import Body, write_frame
from tests.validation import measured, observatory, skies

pytestmark = [pytest.mark.shared_data, pytest.mark.slow]
STUDIES = SHARED / "studies"


def study(name):
    truth = json.loads((STUDIES / "truth.json").read_text())[name]
    files = [[STUDIES / name / f for f in truth[role]] for role in ("targets", "calibrators")]
    product = analyse(*files, Settings(null_draws=1000))
    assert len(product.datasets) == len(files[0])
    return product, truth["companions"]


def cautions(product):
    return {warning.code for warning in product.warnings if warning.level == "caution"}


@pytest.mark.parametrize("name", ["spike", long("asteroid"), "ipc_step_on_target", long("wcs_off")])
def test_a_single_star_comes_out_single(name):
    product, _ = study(name)
    assert product.detection.classification == "single"
    assert not product.detection.rejected
    assert cautions(product) <= {"neighbour"}


@pytest.mark.parametrize("name", ["spike_and_companion", "ghost_and_companion"])
def test_the_companion_is_found_and_nothing_else(name):
    product, (truth,) = study(name)
    (found,) = product.companions
    assert_recovered(found, truth, mas=25)
    assert ("spike" in codes(product)) == name.startswith("spike")


@pytest.mark.parametrize(("band", "contrast"), [("F480M", 1.2), ("F150W", 1.2), ("F150W", 30)])
def test_a_true_companion_is_not_taken_for_passing_light(band, contrast):
    mode = measured.mode_of("NIRCAM", band, None, 48)
    truth = Companion(3 * mode.resolution_mas, 70, contrast)
    pattern = measured.DITHER_CASES["NIRCam F150W, 4"][1]
    pair = observatory.pair(mode, 1e8, 0, measured.QUIET, [truth], pattern, read_variance=200)
    product = analyse(*pair, quick())
    assert "passing-light" not in codes(product)
    assert_recovered(product.companions[0], truth, mas=3, share=0.05)


def test_a_spikes_brightest_bead_is_no_companion_and_hides_none():
    """This bead has a thirteenth of the star's flux, and so outshines the companion."""
    truth = Companion(350, 200, 15)
    (found,) = analyse(*skies.spike(9, [truth]), quick()).companions
    assert_recovered(found, truth, mas=25)


def test_a_nebula_is_not_taken_for_a_far_stars_light():
    """This one slopes as such a star's halo does, and subtracting that cost most of the depth."""
    assert "spike" not in codes(analyse(*nebula(1)[:2], quick()))


def test_an_asteroids_wings_are_no_companion_where_its_core_was_left_out():
    """Only the wings, under the noise in each pixel, once gave a source of contrast 80 here."""
    product = analyse(*skies.asteroid(7), quick())
    assert "passing-light" in codes(product)
    assert product.detection.binary.sigma < 1


def test_a_message_that_differs_only_in_its_file_is_given_once():
    product, _ = study("wcs_off")
    (shifted,) = (warning for warning in product.warnings if warning.code == "wcs-shifted")
    assert len(shifted.files) == 2
    assert "wcs-shifted (2 files)" in product.summary()


BINARY = (110, 70, 12)
STARS = [Body(6000, 2500, 3e6), Body(-5500, -3000, 2e6), Body(-2000, 6000, 1e6)]
GALAXY = Body(2500, -6000, 5e6, half_light_mas=90)


def test_the_frames_own_stars_calibrate_and_its_galaxies_do_not():
    frame = write_frame("a_cal.fits", [Body(0, 0, 1e6, (BINARY,)), *STARS, GALAXY], side=320)
    alone, lent = (analyse(frame, None, quick(field_calibrators=count)) for count in (0, 4))
    assert "no-calibrator" in codes(alone) - codes(lent)
    places = {(round(c.ra_deg, 4), round(c.dec_deg, 4)) for c in lent.datasets[0].calibrators}
    assert places == {tuple(np.round(star.sky_deg((80, -30)), 4)) for star in STARS}
    assert_recovered(lent.companions[0], Companion(*BINARY), share=0.3)
    assert lent.detection.binary.sigma > 1.2 * alone.detection.binary.sigma


def test_a_star_that_is_left_without_a_calibrator_says_why():
    frame = write_frame("a_cal.fits", [Body(0, 0, 1e6), GALAXY], side=320)
    assert "1 other source(s) tried are resolved" in str(analyse(frame, None, quick()).warnings)
    (row,) = survey(frame, "out", quick(), workers=1, quiet=True)
    assert "no other usable star" in row["message"]


@pytest.mark.long
def test_a_resolved_star_calibrates_nobody_in_a_survey():
    for index, size_mas in enumerate((0, 0, 0, 45)):
        body = Body(0, 0, 1e6 * (1 + 3 * bool(size_mas)), half_light_mas=size_mas)
        write_frame(f"in/s{index}_cal.fits", [body], TARGPROP=f"S{index}", TARG_RA=80.0 + index)
    rows = survey("in", "out", quick(), workers=1, quiet=True, max_reports=0)
    assert [row["calibrators"] for row in rows[:3]] == ["s1,s2", "s0,s2", "s0,s1"]
    assert not any(cautions(open_product(f"out/{row['product']}")) for row in rows[:3])


def test_the_fields_own_aberration_is_no_change_of_the_wavefront():
    sky = Telescope(0)
    target = replace(sky.star("target", 1e7), mjd=60000.0)
    other = replace(sky.star("other", 1e7, sky.drift(0, 50)), origin_px=(900, 0))
    for mjd, has_changed in ((60000.0, False), (60001.0, True)):
        product = analyse(target, replace(other, mjd=mjd), quick())
        assert ("wavefront-changed" in codes(product)) == has_changed


def test_the_chance_of_an_alignment_follows_the_frames_counts():
    """Of the 24 other stars, on a grid, 12 are brighter than the companion."""
    steps = [(x, y) for x in range(-2, 3) for y in range(-2, 3) if x or y]
    others = [Body(2800 * x, 2800 * y, (1e4, 1e5)[n % 2]) for n, (x, y) in enumerate(steps)]
    target = Body(0, 0, 1e6, ((600, 70, 30),))
    wide, small = (
        analyse(write_frame(f"{side}_cal.fits", [target, *others], side=side), None, quick())
        for side in (320, 48)
    )
    expected = -math.expm1(-math.pi * 600**2 * 12 / (320 * 63) ** 2)
    assert wide.companions[0].chance_alignment == pytest.approx(expected, rel=0.1)
    assert wide.companions[0].chance_density > 0
    assert "chance_alignment" not in small.companions[0]


def test_the_density_of_unrelated_sources_is_counted_at_the_companions_own_flux():
    """A field that ends at a hundredth of the star's flux has none to offer a fainter source."""
    counts = Counts(np.geomspace(0.01, 1, 461), area_mas2=1e9, complete=1e-5)  # 100 in each e-fold
    assert counts.density(500, 10) == pytest.approx(2 * math.pi * 500**2 * 100 / 1e9, rel=0.02)
    assert counts.density(500, 1000) < 0.01 * counts.density(500, 10)


def test_the_binary_share_discounts_sources_that_may_be_unrelated():
    def share(density):
        radii_mas, found = np.array([50.0, 1000.0]), np.array([[800, 50, density]])
        star = Reach(radii_mas, np.full((5, 2), 1e4), np.ones(2), 150, 22, 0.68, 0.01, found, True)
        stars = [star] * 5 + [replace(star, found=np.zeros((0, 3)))] * 45
        return binary_share(stars, None, None)["share"]

    assert share(0) == pytest.approx(0.1, abs=0.02)
    assert share(0.1) < 0.02
