"""From files to a paper's table: every component, in every filter."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from kernel_stage import KernelPhaseError, KernelPhaseStep, analyse, open_product, survey
from kernel_stage._cli import main
from kernel_stage.detection import companion_masses, mass_limits
from kernel_stage.instruments import find_instrument
from kernel_stage.io import component_table, write_components
from kernel_stage.simulation import Companion
from tests.support import FIXTURES, SHARED, analysed, assert_recovered, miss_mas, quick, simulated
from tests.survey.archive import Body, write_frame
from tests.validation.components import exposures

pytestmark = pytest.mark.shared_data
ONE_FRAME = ((0, 0),)
SMALL = {"max_window": 6, "fit_pupil": False}


def study(name):
    truth = json.loads((SHARED / "studies" / "truth.json").read_text())[name]
    kinds = ("targets", "calibrators")
    files = ([SHARED / "studies" / name / file for file in truth[kind]] for kind in kinds)
    return analyse(*files, quick(max_window=14)), truth["companions"][0]


def frames(bodies, name="a", **options):
    """A target's file and a calibrator's."""
    other = {"TARGPROP": "OTHER", "TARG_RA": 81.0}
    return (
        write_frame(f"{name}_cal.fits", bodies, **options),
        write_frame(f"{name}_other_cal.fits", [Body(0, 0, 1e7)], **options, **other),
    )


def every_contrast(tree):
    if isinstance(tree, dict):
        yield from (tree[key] for key in ("contrast",) if key in tree)
        tree = list(tree.values())
    for part in tree if isinstance(tree, list) else ():
        yield from every_contrast(part)


@pytest.mark.slow
def test_a_pair_whose_brighter_star_changes_is_one_pair():
    product, truth = study("brighter_star_changes")
    (found,) = product.companions
    assert_recovered(found, truth, mas=2)
    blue = found.filters[1]
    assert blue.contrast == pytest.approx(1 / 1.6, rel=0.03) and blue.delta_mag < 0
    assert blue.contrast_interval[1] < 1 and found.posterior[:, 3].max() < 1
    assert "mag brighter in F150W" in product.summary().splitlines()[0]


@pytest.mark.slow
def test_a_filter_that_does_not_show_a_companion_has_a_limit():
    made = exposures(1, 400, 140, {"F480M": 20, "F430M": 1e9}, ONE_FRAME)
    product = analyse(*([replace(e, unit="nJy") for e in own] for own in made), quick())
    red, blue = product.companions[0].filters
    assert red.detected and not blue.detected and "delta_mag" not in blue
    assert 1 / blue.contrast_limit == pytest.approx(blue.flux_ratio + 3 * blue.flux_ratio_err, 0.1)
    assert set(product.photometry[1].companions[0]) == {"flux_jy", "flux_jy_err", "flux_jy_limit"}
    assert max(every_contrast(dict(product))) < 1e6
    assert "a 3 sigma limit" in product.summary()
    row = component_table(product)[-1]
    assert row["ab_mag"] is np.ma.masked
    assert row["ab_mag_limit"] == pytest.approx(
        8.9 - 2.5 * np.log10(row["flux_jy_limit"]), abs=1e-3
    )


def test_a_single_stars_best_fit_has_a_bound_where_a_filter_is_dark():
    products = (
        analyse(*exposures(seed, 400, 0, {"F480M": 1e9, "F430M": 1e9}, ONE_FRAME), quick(**SMALL))
        for seed in range(40)
    )
    bands = (band for product in products for band in product.detection.best_fit.filters)
    assert 30 < next(band for band in bands if "contrast_bound" in band).contrast < 1e4


@pytest.mark.slow
def test_a_wide_pair_is_measured_and_named():
    product, truth = study("wide_pair")
    (found,) = product.neighbours
    assert miss_mas(found, truth) < 4 * found.separation_mas_err < 2
    assert abs(found.contrast - 5) < 3 * found.contrast_err < 0.3
    assert not [one for one in product.warnings if one.level == "caution"]
    first = product.summary().splitlines()[0]
    assert "from 14 to 305 mas" in first
    assert f"A neighbour outside the search lies {found.separation_mas:.2f}" in first


def test_neighbours_are_the_points_within_the_radius():
    """One is subtracted from the stamp and one lies off it. A galaxy and a far star are not
    listed."""
    others = [Body(1100, 0, 2e5), Body(0, -1800, 5e4), Body(-1500, 0, 2e5, half_light_mas=150)]
    files = frames([Body(0, 0, 1e6), *others, Body(0, 2400, 1e5)], side=96)
    product = analyse(*files, quick(**SMALL))
    near, far = product.neighbours
    assert_recovered(near, Companion(1100, 90, 5), mas=2, share=0.02)
    assert_recovered(far, Companion(1800, 180, 20), mas=4, share=0.04)
    (star,) = product.photometry
    fluxes = [star.flux_jy, *(one.flux_jy for one in star.neighbours)]
    assert fluxes == pytest.approx([1e-4, 2e-5, 5e-6], rel=0.04)
    assert len(analyse(*files, quick(**SMALL, neighbour_radius=2600)).neighbours) == 3
    known = analyse(*files, quick(**SMALL, known_separation=1800, known_position_angle=180))
    assert known.detection.known.filters[0].flux_ratio == pytest.approx(0.05, rel=0.04)


def test_light_in_one_dither_is_no_neighbour():
    files = [
        write_frame(f"{n}_cal.fits", [Body(0, 0, 1e6), Body(0, 1800, 1e5 * (n == 0))], side=80)
        for n in range(3)
    ]
    assert not analyse(files, (), quick(**SMALL, field_calibrators=0)).neighbours


@pytest.mark.slow
def test_a_companion_beyond_a_blue_filters_window_is_measured_in_its_image():
    made = exposures(2, 850, 40, {"F480M": 30, "F212N": 10}, ONE_FRAME)
    product = analyse(*made, quick())
    (found,) = product.companions
    assert [band.contrast for band in found.filters] == pytest.approx([30, 10], rel=0.1)
    assert not product.neighbours


def test_a_known_place_is_measured_beside_a_bright_companion():
    """On its first bright ring, which a test of that place alone takes for a source."""
    made = simulated(photons=1e8, companions=(Companion(330, 280, 50),), shape=(40, 40))
    empty = {"known_separation": 330, "known_position_angle": 325}
    detection = analysed(made, **empty, known_contrast=500).detection
    assert abs(detection.known.sigma) < 3 and abs(detection.neyman_pearson.sigma) < 3
    detection = analysed(made, known_separation=330, known_position_angle=280).detection
    (band,) = detection.known.filters
    assert abs(band.flux_ratio - 0.02) < 3 * band.flux_ratio_err < 0.003
    assert "neyman_pearson" not in detection


def test_the_users_own_injections_are_searched_for():
    Path("mine.csv").write_text("sep;PA;dmag\narcsec;deg;mag\n0,3;10;4\n0,3;200;12\n")
    made = simulated(shape=(36, 36))
    product = analysed(made, injection_table="mine.csv", injections=3)
    own = ~product.injections.at_limit
    assert list(product.injections.separation_mas[own]) == pytest.approx([300, 300])
    assert list(product.injections.detected[own]) == [True, False]
    assert sum(zone.count for zone in product.injections.by_separation) == 3
    assert "1 of 2 found from the table" in product.summary()
    Path("mine.csv").write_text("separation_mas,position_angle_deg,contrast\n300,10,0.01\n")
    with pytest.raises(KernelPhaseError, match=r"mine\.csv, line 2: .* primary over companion"):
        analysed(made, injection_table="mine.csv")


def test_masses_take_the_products_magnitude_in_the_isochrones_system():
    """A grid in which the absolute Vega magnitude is 20 - 5 log10(mass) + 2 log10(age)."""
    mass, age = (grid.ravel() for grid in np.meshgrid(np.geomspace(0.1, 300, 30), [0.5, 1, 2, 4]))
    magnitude = 20 - 5 * np.log10(mass) + 2 * np.log10(age)
    Table({"mass_mjup": mass, "age": age, "F480M": magnitude}).write("grid.csv")
    files = frames([Body(0, 0, 1e6, ((400, 30, 10),))])
    product = open_product(analyse(*files, quick(**SMALL)).save("a.asdf"))
    vega_mag = 8.9 + 10 - 3.408
    assert product.photometry[0].vega_mag == pytest.approx(vega_mag, abs=0.03)
    star = {"parallax_mas": 100, "age_gyr": (0.5, 2)}
    (found,) = companion_masses(product, "grid.csv", **star)
    assert found["mass_mjup"] == pytest.approx(10 ** ((17.5 - vega_mag) / 5), rel=0.02)
    assert (found["mass_ratio"], found["separation_au"]) == pytest.approx((10**-0.5, 4), rel=0.02)
    assert found["mass_mjup_high"] / found["mass_mjup_low"] == pytest.approx(4**0.4, rel=0.04)
    limits = mass_limits(product, "grid.csv", **star)
    as_ab = mass_limits(product, "grid.csv", **star, primary_magnitude=18.9, magnitude_system="ab")
    np.testing.assert_allclose(limits["mass_mjup"], as_ab["mass_mjup"], rtol=0.02)
    np.testing.assert_allclose(limits["mass_mjup"] / limits["mass_mjup_low"], 4**0.4, rtol=0.01)
    options = ["--isochrones", "grid.csv", "--parallax-mas", "100", "--age-gyr", "0.5", "2"]
    assert main(["masses", *options, "a.asdf"]) == 0
    assert Table.read("a_masses_companions.ecsv")["mass_mjup"][0] == found["mass_mjup"]


def test_the_latex_table_reads_back_and_names_stay_text():
    product = open_product(FIXTURES / "d45f7d8_kerphase.asdf")
    product.datasets[0].star = r"A_1 & 50% \input{x}"
    text = write_components(product, "a.tex").read_text()
    assert r"A\_1 \& 50\% \textbackslash{}input\{x\}" in text
    assert Table.read("a.tex")["Separation (mas)"][1].startswith("$2")


@pytest.mark.parametrize("band", ["F560W", "F770W", "F1000W"])
def test_miris_flux_holds_the_light_of_its_cross(band):
    from tests.test_photometry import as_single

    made = simulated(find_instrument("MIRI", band), photons=1e7, calibrators=0).target
    (found,) = as_single(replace(made.exposure(), unit="Jy"))
    assert found["flux_jy"] == pytest.approx(1e7 / 2400 / 4.0, rel=0.03)


def test_a_quoted_pattern_is_the_steps_input():
    for n in range(2):
        write_frame(f"dither{n}_cal.fits", [Body(0, 0, 1e6)], centre_mas=(100 * n, 0))
    product = KernelPhaseStep.call("dither?_cal.fits", null_draws=1000, **SMALL)
    assert [one.filename for one in product.datasets] == ["dither0_cal.fits", "dither1_cal.fits"]


@pytest.mark.slow
@pytest.mark.parametrize("combine", [False, True])
def test_a_field_star_is_not_the_target_in_a_filter_that_does_not_show_it(combine):
    field = Body(0, 1400, 1e6)
    write_frame("in/a_blue_cal.fits", [field], band="F430M", side=96)
    write_frame("in/a_red_cal.fits", [Body(0, 0, 1e6), field], side=96)
    rows = survey("in", "out", quick(**SMALL), workers=1, combine=combine)
    (row,) = rows[rows["status"] == "ok"]
    assert row["dec_deg"] == pytest.approx(-30, abs=1e-5) and row["cautions"] == "no-calibrator"
    assert row["neighbour_separation_mas"] == pytest.approx(1400, abs=5)
    assert row["F480M_vega_mag"] == row["vega_mag"]
    assert "shows no star at the coordinates" in rows[rows["status"] == "failed"]["message"][0]
    assert list(Table.read("out/components.ecsv")["component"]) == ["primary", "neighbour 1"]
