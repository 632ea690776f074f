"""False discovery, the table of positions, names, the journal and a task that kills its worker."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table
from scipy import stats

from kernel_stage import KernelPhaseError, survey
from kernel_stage.surveys.listing import ListedPosition, Target, named_apart, read_positions
from kernel_stage.surveys.results import log10_false_discovery
from kernel_stage.surveys.running import Journal, open_runner
from tests.survey.tasks import BlasThreads, Fatal, Idle, Whose


def test_false_discovery_is_benjamini_hochberg():
    p_values = np.random.default_rng(0).random(50).round(2).clip(0.01) ** 3
    adjusted = 10 ** log10_false_discovery(np.log10(p_values))
    np.testing.assert_allclose(adjusted, stats.false_discovery_control(p_values))
    assert log10_false_discovery(np.r_[-5000.0, np.zeros(9)])[0] == pytest.approx(-4999)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name,ra,dec\nÉ 1,82.5,-0.25\n", "utf-8"),
        ("Stars\r\n\r\nName;RA (deg);Dec (deg)\r\nÉ 1;82,5;-0,25\r\n;;\r\n", "utf-8-sig"),
        ("DEC\tRA\tID\n\u22120.25\t82.5\tÉ 1\n", "utf-16"),
        ('# name  ra  dec\n"É 1"  05:30:00.0  -00:15:00\n', "cp1252"),
        ("name,ra,dec\nÉ 1,82d30m00s,-0d15m00s\n", "utf-8"),
    ],
)
def test_spellings_of_one_table(text, encoding):
    Path("t.csv").write_bytes(text.encode(encoding))
    assert read_positions(Path("t.csv")) == [ListedPosition("É 1", "", None, (82.5, -0.25))]


@pytest.mark.parametrize(
    "columns",
    [
        {"RA": [5.5] * units.hourangle, "Dec": [-15] * units.arcmin},
        {"sky": SkyCoord([82.5], [-0.25], unit="deg").galactic},
    ],
)
def test_ecsv_units_and_frames(columns):
    Table(columns).write("t.ecsv")
    assert read_positions(Path("t.ecsv"))[0].sky_deg == pytest.approx((82.5, -0.25))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2\n", "no columns x and y"),
        ("x,y\n", "no rows"),
        ("x,y\n1,2\n3,four\n", "line 3: y='four'"),
        ("x,y\n1,5,2,5\n", "line 2: has more cells"),
        ("x;y\n1,200;5\n", "thousands or decimals"),
        ("ra,dec\n10,95\n", "not on the sky"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(text, cause):
    Path("t.csv").write_text(text)
    with pytest.raises(KernelPhaseError, match=cause):
        read_positions(Path("t.csv"))


def test_names_never_clash():
    origins = ["/p/a/s_cal.fits", "/q/a/s_cal.fits", "/p/b/S_cal.fits", "/p/b/a_s_cal.fits"]
    targets = [Target(Path(origin).name[:-9], Path(origin)) for origin in origins]
    names = [target.name for target in named_apart(targets)]
    assert len({name.casefold() for name in names}) == 4 and "b_S" in names
    assert [target.name for target in named_apart(targets[::-1])] == names[::-1]


@dataclass(frozen=True)
class Named:
    name: str


def test_the_journal_trusts_only_whole_records_of_the_same_task():
    journal = Journal(Path("journal"))
    journal.keep(Named("a"), {"value": 123})
    assert journal.recall(Named("a")) == {"value": 123} and journal.recall(Named("b")) is None
    (path,) = journal.folder.iterdir()
    for damaged in (path.read_text().replace(": 123", ": 124"), path.read_text()[:-3], ""):
        path.write_text(damaged)
        assert journal.recall(Named("a")) is None


@pytest.mark.slow
def test_a_fatal_task_fails_alone_and_workers_have_one_thread(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with open_runner(2, None) as run:
        records = dict(run([Fatal(), BlasThreads()]))
    assert "died" in records[0]["error"]
    assert records[1]["threads"] == 1 and records[1]["pid"] != os.getpid()


@pytest.mark.slow
def test_workers_stay_with_neighbouring_tasks_and_each_task_runs_once():
    with open_runner(2, None) as run:
        finished = sorted(run([Whose()] * 40), key=lambda pair: pair[0])
    assert [index for index, _ in finished] == list(range(40))
    pids = [record["pid"] for _, record in finished]
    # The two halves, and at most two more borders for each halving of what is left of one.
    assert 1 <= np.count_nonzero(np.diff(pids)) <= 11


@pytest.mark.parametrize(
    "body",
    [
        "_RAJ2000;_DEJ2000;Name\ndeg;deg; \n--------;--------;----\n82.5;-0.25;A\n",
        'RAJ2000\tDEJ2000\tName\n"h:m:s"\t"d:m:s"\t\n---\t---\t---\n05 30 00\t-00 15 00\tA\n',
    ],
)
def test_a_table_from_vizier(body):
    Path("t.tsv").write_text(f"#RESOURCE=yCat\n#Title: RA and Dec\n\n{body}")
    assert read_positions(Path("t.tsv")) == [ListedPosition("A", "", None, (82.5, -0.25))]


def test_a_row_without_a_position_fails_alone():
    Path("t.csv").write_text("name,x,y\nA,,\nB,3,4\n")
    Path("frame_cal.fits").touch()
    rows = survey("frame_cal.fits", positions="t.csv", workers=1)
    assert "line 2: has no position" in rows[rows["name"] == "A"]["message"][0]


@pytest.mark.slow
@pytest.mark.long
def test_tasks_that_waited_on_a_dask_worker_that_died_are_not_blamed(tmp_path):
    import dask
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    eager = {"distributed.scheduler.allowed-failures": 0, "temporary-directory": str(tmp_path)}
    eager["distributed.scheduler.worker-saturation"] = float("inf")
    with (
        dask.config.set(eager),
        LocalCluster(n_workers=1, **options) as cluster,
        open_runner(None, cluster.scheduler_address) as run,
    ):
        records = dict(run([Fatal(), *(Idle() for _ in range(5))]))
    assert [index for index, record in sorted(records.items()) if "error" in record] == [0]
    assert len(records) == 6
