"""The command, on stars whose companions are known. Small frames keep the windows cheap."""

import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import kernel_stage
from kernel_stage import KernelPhaseError, Settings, open_product
from kernel_stage._cli import main
from kernel_stage.detection.screening._maps import Maps
from kernel_stage.simulation import Companion
from kernel_stage.surveys.running import open_journal
from tests.support import assert_recovered, codes
from tests.survey.cluster import loopback_cluster, wait_until
from tests.survey.sky import observed

pytestmark = pytest.mark.slow
SMALL = {"shape": (36, 36)}
BINARY = Companion(260, 70, 60)
FILES = ["a/star_cal.fits", "b/star_cal.fits", "a/third_cal.fits", "a/fourth_cal.fits"]
UNUSABLE = ["a/saturated_cal.fits", "a/truncated_cal.fits", "a/missing_cal.fits"]


def survey(*arguments, output="out", status=0):
    options = ["--null-draws=1000", "--calibrators-per-star=2", f"--output={output}"]
    options.append("--max-reports=0")
    if not {"--scheduler", "--workers"} & set(arguments):
        options.append("--workers=1")
    assert main(["survey", *map(str, arguments), *options]) == status
    return rows(output)


def rows(output):
    path = Path(output) / "catalogue.ecsv"
    return {row["name"]: row for row in Table.read(path)} if path.exists() else None


def stamps(output):
    return {path.name: path.stat().st_mtime_ns for path in Path(output).glob("*_kerphase.asdf")}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """A binary, three single stars and three unusable files, surveyed into first/."""
    root = tmp_path_factory.mktemp("survey")
    for index, name in enumerate(FILES):
        companions = (BINARY,) if index == 0 else ()
        observed(index, companions=companions, roll_deg=30, **SMALL).write(root / name)
    saturated = observed(9, **SMALL)
    saturated.planes["DQ"][16:21, 16:21] = 3
    saturated.write(root / UNUSABLE[0])
    (root / UNUSABLE[1]).write_bytes((root / FILES[0]).read_bytes()[:9000])
    survey(*(root / name for name in FILES + UNUSABLE), output=root / "first")
    return root


@pytest.fixture
def inputs(root):
    return [root / name for name in reversed(FILES + UNUSABLE)]


@pytest.mark.long
def test_among_many_stars_the_maps_alone_keep_pairs_from_calibrating(monkeypatch):
    searched, pairs = [], {0: BINARY, 5: Companion(90, 10, 1.2)}
    monkeypatch.setattr(Maps, "screened", lambda *stars: searched.append(stars))
    files = [f"star{index}_cal.fits" for index in range(11)]
    for index, name in enumerate(files):
        companions = (pairs[index],) if index in pairs else ()
        observed(index, companions=companions, photons=3e6, **SMALL).write(Path(name))
    found = survey(*files)
    products = [open_product(f"out/{name}_kerphase.asdf") for name in found]
    used = {one.filename for product in products for one in product.datasets[0].calibrators}
    assert not searched and len(used) > 5 and not used & {files[index] for index in pairs}
    for index, truth in pairs.items():
        assert_recovered(dict(found[f"star{index}"]), truth)


def test_only_the_binary_is_found_and_it_calibrates_nobody(root):
    found = rows(root / "first")
    assert_recovered(dict(found["a_star"]), BINARY)
    assert found["a_star"]["false_discovery"] < 1e-6
    for name in ("b_star", "third", "fourth"):
        assert found[name]["false_discovery"] > 0.01
        used = set(found[name]["calibrators"].split(","))
        assert used == {"b_star", "third", "fourth"} - {name}
        assert not found[name]["detected"]


def test_each_product_is_of_its_own_file(root):
    for name, star in (("a_star", "STAR0"), ("b_star", "STAR1")):
        row = rows(root / "first")[name]
        product = open_product(root / "first" / row["product"])
        assert product.datasets[0].star == star
        assert product.detection.binary.log10_p_value == row["log10_p_value"]


def test_bad_files_are_recorded(root):
    found = rows(root / "first")
    for name, cause in (
        ("saturated", "is saturated"),
        ("truncated", "FITS"),
        ("missing", "no such"),
    ):
        assert found[name]["status"] == "failed" and cause in found[name]["message"]
        assert found[name]["false_discovery"] is np.ma.masked


def test_resuming_redoes_only_what_is_damaged(root, inputs):
    output = root / "first"
    before, catalogue = stamps(output), (output / "catalogue.ecsv").read_bytes()
    damaged = output / "third_kerphase.asdf"
    damaged.write_bytes(damaged.read_bytes()[:-100])
    (scratch := output / f".{'0' * 32}.part.asdf").touch()
    survey(*inputs, output=output)
    assert {name for name, time in stamps(output).items() if time != before[name]} == {damaged.name}
    assert (output / "catalogue.ecsv").read_bytes() == catalogue
    assert not scratch.exists()


def test_the_function_returns_the_commands_catalogue(root, inputs, capsys):
    written = (root / "first/catalogue.ecsv").read_text()
    options = {"calibrators_per_star": 2, "workers": 1, "quiet": True, "max_reports": 0}
    table = kernel_stage.survey(iter(inputs), root / "first", Settings(null_draws=1000), **options)
    table.write("returned.ecsv")
    assert Path("returned.ecsv").read_text() == written
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"workers": 0}, "workers=0"),
        ({"calibrators_per_star": 101}, "at most 100"),
        ({"isolation": 500}, "goes with"),
        ({"positions": "a.csv", "all_stars": True}, "either one table"),
        ({"settings": Settings(x=1, y=2)}, "no x and y"),
        ({"calibrators": [np.ones((9, 9))]}, "reads files"),
    ],
)
def test_the_function_checks_its_arguments_before_it_writes(options, cause):
    with pytest.raises(KernelPhaseError, match=cause):
        kernel_stage.survey("a_cal.fits", **options)
    assert not Path("survey").exists()


def test_a_script_needs_no_main_guard():
    Path("script.py").write_text(
        "from kernel_stage import survey\nprint(survey('script.py', workers=2)['message'][0])"
    )
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert "cannot be read as FITS" in done.stdout and "died" not in done.stderr


def test_two_stars_and_changes_to_them(root):
    """Each is the other's mirror image. Only their own phases tell who has the companion."""
    one, other = (shutil.copy(root / FILES[i], f"{n}_cal.fits") for i, n in enumerate("pq"))
    found = survey(one, other)
    assert_recovered(dict(found["p"]), BINARY)
    assert not found["q"]["detected"] and "no-calibrator" in found["q"]["warnings"]

    stricter = survey(one, other, "--false-alarm=1e-4")
    assert stricter["p"]["threshold"] > found["p"]["threshold"] + 5

    status = Path(one).stat()
    shutil.copy(root / FILES[2], one)
    os.utime(one, ns=(status.st_atime_ns, status.st_mtime_ns))
    found = survey(one, other, "--false-alarm=1e-4")
    assert not found["p"]["detected"] and found["q"]["calibrators"] == "p"


def test_a_bright_binary_does_not_hide_a_faint_one(root):
    faint = Companion(300, 160, 200)
    observed(7, companions=(faint,), roll_deg=30, **SMALL).write("faint_cal.fits")
    found = survey(root / FILES[0], "faint_cal.fits")
    assert_recovered(dict(found["star"]), BINARY)
    assert found["star"]["companions"] == 1 and "no-calibrator" in found["star"]["warnings"]
    assert_recovered(dict(found["faint"]), faint)


def kill_mid_run(output, kill):
    """Call `kill` once the screening has begun, so that the worker holds a task."""

    def watch():
        wait_until(lambda: len(list(Path(output, ".journal").glob("[0-9a-f]*"))) > 9)
        unfinished.append(len(stamps(output)) < len(FILES))
        kill()

    unfinished = []
    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    return unfinished


def test_local_processes_survive_a_kill(root, inputs, caplog):
    unfinished = kill_mid_run("out", lambda: multiprocessing.active_children()[0].kill())
    survey(*inputs, "--workers", 2)
    assert unfinished == [True] and "A worker died" in caplog.text
    assert Path("out/catalogue.ecsv").read_text() == (root / "first/catalogue.ecsv").read_text()
    assert not multiprocessing.active_children()


@pytest.mark.long
def test_dask_survives_a_kill(root, inputs, tmp_path):
    import psutil

    with loopback_cluster(tmp_path / "cluster", os.environ) as (address, processes):
        sockets = [s for p in processes for s in psutil.Process(p.pid).net_connections()]
        assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
        unfinished = kill_mid_run("out", processes[1].kill)
        survey(*inputs, "--scheduler", address)
        assert unfinished == [True] and processes[1].wait(10) < 0
    assert Path("out/catalogue.ecsv").read_text() == (root / "first/catalogue.ecsv").read_text()


def test_without_dask_the_extra_is_named(inputs, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    survey(*inputs, "--scheduler", "tcp://127.0.0.1:0", status=1)
    assert "kernel-stage[dask]" in capsys.readouterr().err


def test_two_surveys_cannot_share_a_folder(inputs, capsys):
    with open_journal(Path("out")):
        survey(*inputs, status=1)
    assert "another survey" in capsys.readouterr().err


def test_nothing_usable_is_a_failure_with_a_catalogue(root):
    assert survey(root / UNUSABLE[1], status=1)["truncated"]["status"] == "failed"


def test_an_association_keeps_its_name_and_its_calibrator(root):
    roles = {FILES[0]: "science", FILES[3]: "psf", UNUSABLE[0]: "psf"}
    members = [{"expname": str(root / name), "exptype": role} for name, role in roles.items()]
    Path("x_asn.json").write_text(json.dumps({"products": [{"name": "x", "members": members}]}))
    Path("broken_asn.json").write_text("{")
    found = survey("*_asn.json")
    assert {name: row["status"] for name, row in found.items()} == {
        "x": "ok",
        "broken_asn": "failed",
    }
    assert_recovered(dict(found["x"]), BINARY)
    product = open_product("out/x_kerphase.asdf")
    assert [c.filename for c in product.datasets[0].calibrators] == ["fourth_cal.fits"]
    assert "exposure-unusable" in codes(product)


def test_dithers_combine_and_do_not_calibrate_each_other(root):
    again = observed(0, companions=(BINARY,), roll_deg=30, offset_px=(0.3, 0.4), **SMALL)
    again.write("again_cal.fits")
    found = survey(root / FILES[0], "again_cal.fits", "--combine", "--calibrators", root / FILES[2])
    (row,) = found.values()
    assert len(row["file"].split(",")) == 2 and row["calibrators"] == "third"
    assert_recovered(dict(row), BINARY)


# A binary, a single star, and a pair that is too wide to search and too close to be isolated.
PLACES = {"binary": (30, 15), "single": (95, 15), "crowded": (160, 15), "crowding": (180, 15)}


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    stars = [
        observed(
            index,
            shape=(32, 210),
            offset_px=(x - 105, y - 16),
            roll_deg=30,
            companions=(BINARY,) if name == "binary" else (),
        )
        for index, (name, (x, y)) in enumerate(PLACES.items())
    ]
    for name in ("SCI", "VAR_POISSON", "VAR_RNOISE"):
        stars[0].planes[name] = sum(star.planes[name] for star in stars)
    return stars[0].write(tmp_path_factory.mktemp("field") / "field_cal.fits")


def test_every_star_of_a_frame(field):
    found = survey(field, "--all-stars")
    assert list(found) == [f"field_x{x:04d}_y{y:04d}" for x, y in PLACES.values()]
    assert [row["detected"] for row in found.values()] == [True, False, False, False]
    assert_recovered(dict(found["field_x0030_y0015"]), BINARY)


def test_a_table_by_pixel_and_on_the_sky(field):
    ra, dec = WCS(fits.getheader(field, "SCI")).all_pix2world(*PLACES["binary"], 0)
    Path("stars.csv").write_text(
        "name,file,x,y,ra,dec\n"
        f"../A b,,,,{ra},{dec}\n"
        "B,field_cal.fits,95,15,,\n"
        f"antipode,,,,{(ra + 180) % 360},{-dec}\n"
        "blank,field_cal.fits,62,2,,\n"
    )
    found = survey(field, "--positions", "stars.csv")
    assert_recovered(dict(found["field_.._A_b"]), BINARY)
    assert found["field_.._A_b"]["star"] == "../A b"
    assert abs(found["field_.._A_b"]["dec_deg"] - dec) < 20 / 3.6e6
    assert abs(found["field_B"]["x_px"] - 95) < 0.2 and not found["field_B"]["detected"]
    assert "no readable frame" in found["antipode"]["message"]
    assert found["field_blank"]["status"] == "failed"
