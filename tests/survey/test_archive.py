"""Folders as they are delivered: which rows they give, and of which exposures."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from kernel_stage import analyse, open_product, survey
from kernel_stage.extraction import make_stamp
from kernel_stage.instruments import find_instrument
from kernel_stage.io import read_exposure
from kernel_stage.simulation import Companion, Scene, simulate
from kernel_stage.surveys.results import Analysis
from tests.support import SHARED, assert_recovered, codes, quick, without_neighbours
from tests.survey.archive import Body, write_frame

pytestmark = [pytest.mark.shared_data, pytest.mark.slow]

SMALL = quick(max_window=6, fit_pupil=False)
PAIR = Companion(300, 120, 40)
DITHERS_MAS = [(0, 0), (230, -170)]


@pytest.fixture
def unsearched(monkeypatch):
    """Every pass but the two searches, for tests of which exposures go where."""

    def nothing_found(task):
        return {
            "columns": {"log10_p_value": 0.0},
            "calibrators": list(range(len(task.calibrators))),
        }

    monkeypatch.setattr(
        "kernel_stage.surveys._run.screen", lambda stars, *_: np.zeros(len(stars.sources), int)
    )
    monkeypatch.setattr(Analysis, "run", nothing_found)
    monkeypatch.setattr("kernel_stage.report.write_page", lambda *_: None)


def rows(inputs, settings=SMALL, **options):
    return survey(inputs, "out", settings, workers=1, quiet=True, **options)


def files(row):
    return [Path(name).name for name in row["file"].split(",")]


@pytest.fixture(scope="module")
def programme(tmp_path_factory):
    """Two dithered dwarfs. Each has another detector with a field binary, and a parallel."""
    folder = tmp_path_factory.mktemp("programme")
    for visit, companions in ((1, ((300, 120, 40),)), (2, ())):
        sky = [Body(0, 0, 1e6, companions), Body(9e4, 0, 3e6, ((250, 10, 5),)), Body(4e5, 0, 1e6)]
        target = {"TARGPROP": f"DWARF-{visit}", "TARG_RA": 80.0 + visit}
        for number, (east, north) in enumerate(DITHERS_MAS, 1):
            for name, away_mas, keywords in (
                ("nrcalong", 0, {}),
                ("nrcblong", 9e4, {"DETECTOR": "NRCBLONG"}),
                ("parallel", 4e5, {"band": "F212N", "EXPRIPAR": "PARALLEL_COORDINATED"}),
            ):
                write_frame(
                    folder / f"jw0999900{visit}001_02101_0000{number}_{name}_cal.fits",
                    sky,
                    centre_mas=(east + away_mas, north),
                    EXPMID=6e4 + visit / 10 + number / 100,
                    **target | keywords,
                )
    sources = {"label": [1], "sky_centroid": SkyCoord([81], [-30], unit="deg")}
    Table(sources).write(folder / "jw09999-o001_t001_nircam_clear-f480m_cat.ecsv")
    (folder / "jw09999_20230225t000000_pool.csv").write_text("filename|program\n")
    (folder / "jw09999-o001_image3_00001_asn.json").write_text("{}")
    (folder / "jw09999-o001_t001_nircam_clear-f480m").mkdir()
    return folder


def test_a_programme_gives_its_targets_and_only_their_companions(programme):
    binary, single = rows(programme, combine=True)
    assert [(row["star"], row["classification"]) for row in (binary, single)] == [
        ("DWARF-1", "companion"),
        ("DWARF-2", "single"),
    ]
    assert_recovered(dict(binary), PAIR, share=0.1)
    assert [binary["flux_jy"], single["flux_jy"]] == pytest.approx([1e-4] * 2, rel=0.03)
    assert binary["companion_flux_jy"] == pytest.approx(1e-4 / 40, rel=0.1)
    page, share = Path("out/index.html").read_text(), Table.read("out/catalogue.ecsv").meta
    assert f'href="./{binary["report"]}"' in page and Path("out", binary["report"]).is_file()
    assert page.count("The star, the residual and the map") == 1
    assert (share["binary_share"]["stars"], share["binary_share"]["companions"]) == (2, 1)
    assert Table.read("out/completeness.ecsv")["completeness"].max() == pytest.approx(1)


@pytest.mark.parametrize("given", ["folder", "unquoted", "quoted"])
def test_however_it_is_named(programme, given, unsearched):
    inputs = {"folder": programme, "unquoted": programme.glob("*"), "quoted": programme / "*"}
    found = rows(inputs[given], combine=True)
    assert [(row["status"], files(row)) for row in found] == [
        ("ok", [f"jw0999900{visit}001_02101_0000{n}_nrcalong_cal.fits" for n in (1, 2)])
        for visit in (1, 2)
    ]


def test_the_shared_module_gives_three_rows_and_lends_its_field_stars(unsearched):
    found = rows(SHARED / "archive" / "module", combine=True)
    assert list(found["star"]) == ["DWARF-A", "DWARF-B", "DWARF-C"]
    for row in found:
        assert [name.split("_")[3] for name in files(row)] == ["nrca3", "nrcalong"]
        assert "_x0036_y0036" in row["calibrators"]


def test_a_target_that_no_frame_holds_or_shows_has_a_row_that_says_so(programme, unsearched):
    write_frame("in/red_cal.fits", [Body(0, 0, 1e6)])
    write_frame("in/blue_cal.fits", [Body(3500, 0, 1e6)], band="F212N", side=280)
    blue, unseen, red = rows(["in", *(programme / f"*1001_*_{end}*" for end in ("nrcb", "par"))])
    assert "shows no star at the coordinates of DWARF" in blue["message"]
    assert "none of the 4 file(s) named DWARF-1" in unseen["message"]
    assert [row["status"] for row in (blue, unseen, red)] == ["failed", "failed", "ok"]


def test_a_users_table_among_the_inputs_is_used_and_said_to_be(programme, unsearched, caplog):
    Path("mine.csv").write_text("name,ra,dec\nA,81,-30\n")
    assert list(rows([*programme.glob("*"), "mine.csv"], combine=True)["star"]) == ["A"]
    assert "mine.csv is taken as the table of positions" in caplog.text


def test_a_moving_target_does_not_calibrate_itself(unsearched):
    for i in (0, 1):
        keywords = {"TARGTYPE": "MOVING", "TARG_DEC": -30 + i / 18, "EXPMID": 6e4 + i / 10}
        write_frame(f"in/{i}_cal.fits", [Body(0, 0, 1e6)], **keywords)
    assert list(rows("in")["calibrators"].filled("")) == ["", ""]


def test_a_survey_warns_of_stars_that_were_mixed_up():
    for i in (0, 1):
        write_frame(f"{i}_cal.fits", [Body(0, 0, 1e6)], TARGPROP=f"S{i}", TARG_RA=80.0 + i)
    members = ",".join(f'{{"expname": "{i}_cal.fits", "exptype": "science"}}' for i in (0, 1))
    Path("x_asn.json").write_text(f'{{"products": [{{"name": "x", "members": [{members}]}}]}}')
    (row,) = rows("x_asn.json")
    assert "different-stars" in codes(open_product(Path("out", row["product"])))


FIELD = {
    "bright": Body(0, 0, 1e6),
    "beside it": Body(1300, 300, 2e5),
    "its member": Body(-450, 300, 3e5),
    "twin": Body(2500, -2500, 3e5),
    "other twin": Body(2500, -2000, 3e5),
    "near the edge": Body(-3700, 3100, 3e5),
    "faintest": Body(-1500, -1500, 5e4),
}


def write_field(band="F480M"):
    """The second visit's WCS is off by 0.6 arcsec."""
    for index, (centre_mas, error_mas) in enumerate([((0, 0), 0), ((600, -500), 0), ((0, 0), 600)]):
        bodies = [replace(b, north_mas=b.north_mas + error_mas) for b in FIELD.values()]
        where = {"centre_mas": np.add(centre_mas, (0, error_mas)), "EXPMID": 6e4 + index**3 / 8}
        write_frame(f"in/{index}_cal.fits", bodies, band=band, side=180, **where)


def by_body(found):
    places = SkyCoord([body.sky_deg((80, -30)) for body in FIELD.values()], unit="deg")
    nearest, apart, _ = SkyCoord(found["ra_deg"], found["dec_deg"]).match_to_catalog_sky(places)
    assert sorted(nearest) == list(range(len(FIELD))) and apart.arcsec.max() < 0.1
    return {list(FIELD)[index]: row for index, row in zip(nearest, found, strict=True)}


def test_every_source_of_a_dithered_field_has_one_row(unsearched):
    write_field()
    found = by_body(rows("in", all_stars=True, combine=True))
    for name in ("bright", "beside it", "faintest"):
        assert found[name]["status"] == "ok" and len(files(found[name])) == 3
    assert files(found["near the edge"]) == ["0_cal.fits", "2_cal.fits"]
    assert found["its member"]["part_of"] == found["bright"]["name"]
    leader, follower = sorted((found["twin"], found["other twin"]), key=lambda row: row["status"])
    assert len(files(leader)) == 3 and follower["part_of"] == leader["name"]


def test_sources_that_the_options_leave_out_say_so(unsearched):
    write_field()
    found = by_body(rows("in/0_cal.fits", all_stars=True, isolation=1500, max_stars=2))
    assert "--isolation" in found["beside it"]["message"]
    assert "--max-stars" in found["faintest"]["message"]


def test_a_brighter_star_just_beyond_the_search_is_subtracted():
    path = write_frame("a_cal.fits", [Body(0, 0, 1e5), Body(1050, 0, 2e6)], side=96)
    stamp = make_stamp(replace(read_exposure(path), position_px=(48, 48)))
    (neighbour,) = without_neighbours(stamp, 975, 150).neighbours
    assert (neighbour.separation_mas, neighbour.contrast) == pytest.approx((1050, 0.05), rel=0.03)


@pytest.mark.long
def test_dithers_that_cross_to_another_detector_undo_each_others_aliasing():
    def observed(detectors):
        scene = Scene(companions=(Companion(120, 70, 30),), dithers=4, jitter_mas=1, shape=(32, 32))
        made = [simulate(find_instrument("NIRCAM", "F150W", detector=d), scene) for d in detectors]
        picked = [(one.targets[i], one.calibrators[i]) for i, one in enumerate(made)]
        return analyse(*([e.exposure() for e in role] for role in zip(*picked, strict=True)), SMALL)

    same, crossing = observed(["NRCA1"] * 4), observed(["NRCA1", "NRCA1", "NRCA3", "NRCB2"])
    assert len(crossing.datasets) == 4
    assert len(crossing.datasets[0].baselines_m) >= 0.98 * len(same.datasets[0].baselines_m)
    (found,) = crossing.companions
    assert_recovered(found, Companion(120, 70, 30), mas=3, share=0.1)
