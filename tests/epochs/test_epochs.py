"""Positions over several dates, against Kepler's orbits and ERFA's parallax."""

from dataclasses import replace

import erfa
import numpy as np
import pytest
from astropy.table import Table
from scipy import stats

from kernel_stage import KernelPhaseError, analyse, open_product
from kernel_stage._cli import main
from kernel_stage.epochs import Motion, compare, follow, orbitize_table, parted, read_epochs
from tests.support import ROOT, quick
from tests.validation.observatory import Mode, pair

STAR = Motion(ra_deg=54, dec_deg=-35, pm_ra_mas_per_yr=-250, pm_dec_mas_per_yr=380, parallax_mas=60)
LIGHT = replace(STAR, mass_msun=0.1)
MOTION_FLAGS = ["--pm-ra", "-250", "--pm-dec", "380", "--parallax-mas", "60", "--mass-msun", "0.1"]
RELEASED = ROOT / "tests" / "fixtures" / "format1_kerphase.asdf"
FIRST_MJD = 60000.0


def background(first_mas, mjd, star=STAR):
    """North + i east of a fixed source, from ERFA's direction of the moving star."""
    ra, dec = np.radians([star.ra_deg, star.dec_deg])
    mjd = np.array([FIRST_MJD, mjd])
    rates = np.radians([star.pm_ra_mas_per_yr / np.cos(dec), star.pm_dec_mas_per_yr]) / 3.6e6
    earth_au = erfa.epv00(2400000.5, mjd)[1]["p"]
    years = (mjd - FIRST_MJD) / 365.25
    ras, decs = erfa.c2s(erfa.pmpx(ra, dec, *rates, star.parallax_mas / 1e3, 0, years, earth_au))
    return first_mas - np.degrees(3.6e6) * np.diff(decs + 1j * np.cos(dec) * ras)[0]


def orbit(rng, mjd, star, axis_au):
    """North + i east on a random Kepler orbit of the star's whole mass."""
    eccentricity, (phase, periapsis, node) = rng.uniform(0, 0.95), rng.uniform(0, 2 * np.pi, 3)
    mean = phase + 2 * np.pi * (mjd - FIRST_MJD) / 365.25 * np.sqrt(star.mass_msun / axis_au**3)
    anomaly = mean
    for _ in range(300):
        anomaly = mean + eccentricity * np.sin(anomaly)
    flat = np.cos(anomaly) - eccentricity + 1j * np.sqrt(1 - eccentricity**2) * np.sin(anomaly)
    flat = flat * np.exp(1j * periapsis) * axis_au * star.parallax_mas
    return (flat.real + 1j * rng.uniform(-1, 1) * flat.imag) * np.exp(1j * node)


def polar(place_mas):
    return abs(place_mas), np.angle(place_mas, deg=True) % 360


def measured(mjd, *sources, error_mas=2.0):
    """The name and tree of a product with these (north + i east, contrast)."""
    companions = [
        {
            "separation_mas": polar(place)[0],
            "position_angle_deg": polar(place)[1],
            "separation_mas_err": error_mas,
            "position_angle_deg_err": np.degrees(error_mas / abs(place)),
            "covariance": np.eye(3),
            "contrast": contrast,
            "contrast_interval": [max(0.97 * contrast, 1), 1.03 * contrast],
            "filters": [{"filter": "F480M", "contrast": contrast}],
        }
        for place, contrast in sources
    ]
    datasets = [{"mjd": mjd, "sha256": str(mjd)}]
    return f"{mjd:g}.asdf", {"datasets": datasets, "companions": companions, "warnings": []}


def tracks_of(products, motion=None):
    return follow(read_epochs(products)[0], motion)[0]


def outcome(mjd, places, rng, motion, contrast=50):
    places = places + 2 * rng.standard_normal((len(mjd), 2)) @ [1, 1j]
    products = [measured(date, (place, contrast)) for date, place in zip(mjd, places, strict=True)]
    (track,) = tracks_of(products, motion)
    return compare(track, motion)


@pytest.mark.parametrize(("ra_deg", "dec_deg"), [(54, -35), (170, 70), (-60, 5)])
def test_background_path_is_erfas(ra_deg, dec_deg):
    star, mjd = replace(STAR, ra_deg=ra_deg, dec_deg=dec_deg), FIRST_MJD + np.arange(0, 700, 50)
    theirs = [background(0, date, star) for date in mjd]
    assert star.background_mas(mjd) @ [1j, 1] == pytest.approx(theirs, abs=0.02)


def test_background_stars_have_uniform_p_values_and_are_named():
    rng, mjd, outcomes = np.random.default_rng(0), FIRST_MJD + np.array([0, 170, 400]), []
    for _ in range(200):
        own_motion = 7 * (rng.standard_normal(2) @ [1, 1j]) * (mjd - FIRST_MJD) / 365.25
        places = np.array([background(500 + 100j, date) for date in mjd]) + own_motion
        outcomes.append(outcome(mjd, places, rng, LIGHT))
    assert stats.kstest([one.background_p_value for one in outcomes], "uniform").pvalue > 0.002
    assert sum(one.verdict == "background" for one in outcomes) >= 196


def test_no_bound_orbit_is_rejected_however_far_it_turns():
    rng, mjd, verdicts = np.random.default_rng(1), FIRST_MJD + np.array([0, 60, 700]), []
    for axis_au in np.geomspace(0.7, 15, 200):
        verdicts.append(outcome(mjd, orbit(rng, mjd, LIGHT, axis_au), rng, LIGHT).verdict)
    assert set(verdicts) == {"companion"}


@pytest.mark.parametrize(("speed", "bound"), [(0.97, True), (1.03, False)])
@pytest.mark.parametrize("direction", [1, 1j])
def test_bound_ends_at_the_escape_speed(speed, bound, direction):
    escape_mas_per_yr = 42.1 / 4.74 * np.sqrt(0.1 / 10) * 60  # 42.1 km/s from the Sun at 1 au
    places = 600, 600 + 0.1 * speed * direction * escape_mas_per_yr
    products = [measured(36.525 * k, (p, 50), error_mas=0.01) for k, p in enumerate(places, 1600)]
    assert (compare(*tracks_of(products), LIGHT).bound_p_value > 0.01) == bound


def test_close_dates_decide_nothing_and_a_jump_fits_neither():
    rng = np.random.default_rng(2)
    assert outcome(FIRST_MJD + np.array([0, 1]), [300, 300], rng, STAR).verdict == "undecided"
    assert outcome(FIRST_MJD + np.array([0, 30]), [300, 300j], rng, LIGHT).verdict == "neither"


def test_a_step_that_no_orbit_allows_gives_two_objects(capsys):
    """Three solar masses at 17 pc need 1.05 years for it, on a parabola round the star."""
    steps = (FIRST_MJD, 200 + 100j), (FIRST_MJD + 340, -150 - 250j)
    for mjd, place in steps:
        product = open_product(RELEASED)
        product.datasets[0] |= measured(mjd)[1]["datasets"][0]
        product.companions[0] |= measured(mjd, (place, 50))[1]["companions"][0]
        product.save(f"{mjd}.asdf")
    names = [f"{mjd}.asdf" for mjd, _ in steps]
    assert main(["epochs", *names, *MOTION_FLAGS[:6], "--ra", "54", "--dec", "-35"]) == 0
    printed = capsys.readouterr().out
    assert list(Table.read("epochs.csv")["object"]) == [1, 2]
    assert "epoch-parted" in printed and ": companion" not in printed
    assert main(["epochs", *names]) == 0
    assert "epoch-jump" in capsys.readouterr().out


@pytest.mark.parametrize(("share", "objects"), [(1.03, 1), (0.97, 2)])
def test_a_parabola_is_the_quickest_way(share, objects):
    """Barker's equation gives the time from -100 to +60 degrees of true anomaly."""
    tangents, periapsis_au = np.tan(np.radians([-50, 30])), 2.0
    years = np.sqrt(2 * periapsis_au**3 / 0.1) / (2 * np.pi) * (tangents + tangents**3 / 3)
    places = 60 * periapsis_au * (1 + 1j * tangents) ** 2
    products = [
        measured(FIRST_MJD + 365.25 * share * t, (place, 50), error_mas=0.01)
        for t, place in zip(years, places, strict=True)
    ]
    assert len(parted(tracks_of(products, LIGHT), LIGHT)[0]) == objects


def test_one_epoch_is_as_long_for_a_product_as_for_a_survey():
    name, tree = measured(1, (200, 50))
    tree["datasets"].append({"mjd": 3.5, "sha256": "other"})
    assert [notice.code for notice in read_epochs([(name, tree)])[1]] == ["epoch-long"]


def test_equal_stars_may_change_sides_and_unequal_ones_may_not():
    rng, mjd = np.random.default_rng(3), FIRST_MJD + np.array([0, 200, 400])
    sides = np.array([-1, 1, -1])
    assert outcome(mjd, 300 * sides, rng, LIGHT, contrast=1.03).verdict == "companion"
    assert outcome(mjd, 300 * sides, rng, LIGHT, contrast=1.5).verdict == "neither"
    passing = np.array([background(500 + 100j, date) for date in mjd])
    assert outcome(mjd, passing * sides, rng, LIGHT, contrast=1.03).verdict == "background"


@pytest.mark.parametrize(
    ("contrast", "low", "equal"), [(1.4, 1.2, 1), (1.4, 1.35, 0), (30, 2.5, 0), (30, 1, 1)]
)
def test_the_side_is_in_doubt_only_if_the_stars_may_be_equal(contrast, low, equal):
    name, tree = measured(1, (60, contrast))
    tree["companions"][0]["contrast_interval"][0] = low
    assert orbitize_table(tracks_of([(name, tree)]))["modulo_180"][0] == equal


def test_a_triple_is_listed_from_the_same_one_of_its_equal_stars():
    products = [
        measured(1, (-100j, 1.0), (400 - 100j, 30)),
        measured(2, (400, 30), (100j, 1.3)),
        measured(3, (-100j, 1.02), (400 - 100j, 30)),
    ]
    table = orbitize_table(tracks_of(products))
    assert list(table["object"]) == [1, 1, 1, 2, 2, 2]
    assert list(table["sep"]) == pytest.approx([400] * 3 + [100] * 3)
    assert list(table["pa"][3:]) == pytest.approx([90] * 3)
    assert list(table["modulo_180"]) == [0, 0, 0, 1, 0, 1]


def test_sources_are_matched_by_their_motion_and_brightness():
    later = FIRST_MJD + 365
    moved = background(600, later)
    # The background star ends nearer to where the companion was than the companion does.
    products = [
        measured(later, (moved, 50), (moved + 40, 50), (-500, 2000)),
        measured(FIRST_MJD, (moved + 10, 50), (600, 50), (-500j, 8)),
    ]
    tracks, notices = follow(read_epochs(products)[0], STAR)
    assert [len(track) for track in tracks] == [2, 2, 1, 1]
    assert tracks[1][1].offset_mas == pytest.approx([moved.imag, moved.real])
    assert [notice.code for notice in notices] == ["epoch-match"]


def test_table_keeps_errors_and_correlation_and_adds_the_floor():
    name, tree = measured(1, (200 * np.exp(-0.5j), 50))
    tree["companions"][0] |= {"separation_mas_err": 3.0, "covariance": [[4, -1], [-1, 1]]}
    (row,) = orbitize_table(tracks_of([(name, tree)]))
    assert list(row)[2:7] == pytest.approx([200, 3, 360 - np.degrees(0.5), np.degrees(0.01), -0.5])
    assert orbitize_table(read_epochs([(name, tree)], 4)[0])["sep_err"][0] == pytest.approx(5)


def test_what_has_no_place_is_left_out_with_a_warning():
    bounded = measured(2, (60, 2))
    bounded[1]["companions"][0]["separation_mas_bound"] = "upper"
    epochs, notices = read_epochs([measured(1, (200, 50)), bounded, measured(3)])
    assert len(epochs) == 1
    assert [(n.code, n.message[:6]) for n in notices] == [
        ("epoch-left-out", "2.asdf"),
        ("epoch-left-out", "3.asdf"),
    ]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"datasets": [{"sha256": "other"}]}, "has no date"),
        ({"datasets": [{"sha256": "1", "mjd": 2}]}, "shares an exposure with 1.asdf"),
        ({"datasets": [{"sha256": "2", "mjd": 2, "ra_deg": 190, "dec_deg": 0}]}, "another part"),
        ({"warnings": [{"code": "no-orientation"}]}, "not east of north"),
    ],
)
def test_refusals_name_the_file(change, cause):
    first, (name, tree) = measured(1, (200, 50)), measured(2, (200, 50))
    first[1]["datasets"][0] |= {"ra_deg": 10, "dec_deg": 0}
    with pytest.raises(KernelPhaseError, match=f"^2.asdf: .*{cause}"):
        read_epochs([first, (name, tree | change)])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (MOTION_FLAGS, "holds no sky position"),
        (MOTION_FLAGS[:4], "needs all of"),
        ([*MOTION_FLAGS, "--ra", "1"], "together"),
        ([*MOTION_FLAGS, "--ra", "1", "--dec", "91"], "between -90 and 90"),
        ([*MOTION_FLAGS, "--ra", "nan", "--dec", "0"], "finite"),
        (["-o", "a_kerphase.asdf"], "the table is CSV"),
    ],
)
def test_bad_options_are_one_error_and_write_nothing(flags, cause, capsys, tmp_path):
    assert main(["epochs", str(RELEASED), *flags]) == 1
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_released_product_is_listed():
    assert main(["epochs", str(RELEASED), *MOTION_FLAGS, "--ra", "54", "--dec", "-35"]) == 0
    (row,), (found,) = Table.read("epochs.csv"), open_product(RELEASED).companions
    assert row["sep"] == pytest.approx(found.separation_mas)
    assert row["pa_err"] == pytest.approx(found.position_angle_deg_err)


@pytest.mark.shared_data
@pytest.mark.slow
def test_a_bound_companion_and_a_background_star_are_told_apart_in_images(capsys, tmp_path):
    mode, mjd = Mode("NIRCAM", "F480M"), FIRST_MJD + np.array([0, 290])
    bound = orbit(np.random.default_rng(4), mjd, LIGHT, axis_au=6)
    passing = [background(650 + 150j, date) for date in mjd]
    for seed, date in enumerate(mjd):
        sources = [(*polar(bound[seed]), 60), (*polar(passing[seed]), 120)]
        (target,), calibrators = pair(mode, 1e7, seed, 0, sources)
        product = analyse(replace(target, mjd=date), calibrators, quick())
        product.datasets[0] |= {"ra_deg": STAR.ra_deg, "dec_deg": STAR.dec_deg}
        product.save(f"{seed}.asdf")
    assert main(["epochs", "1.asdf", "0.asdf", *MOTION_FLAGS, "-o", "out"]) == 0
    printed, table = capsys.readouterr().out, Table.read("out/epochs.csv")
    places = table["sep"] * np.exp(1j * np.radians(table["pa"]))
    assert np.abs(places - [*bound, *passing]).max() < 12
    assert "Object 1: companion" in printed
    assert "Object 2: background" in printed
    assert (tmp_path / "out" / "epochs.png").read_bytes().startswith(b"\x89PNG")
