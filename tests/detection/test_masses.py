"""Mass limits, and isochrones as they come."""

import numpy as np
import pytest
from astropy.table import Table

from kernel_stage import KernelPhaseError
from kernel_stage._cli import main
from kernel_stage.detection import mass_limits
from tests.support import FIXTURES, RELEASES, SHARED

AMES = SHARED / "isochrones" / "model.AMES-Cond-2000.M-0.0.JWST.Vega"
ATMO = SHARED / "isochrones" / "ATMO_NEQ_strong.txt"
WISE_1405 = {"parallax_mas": 129, "age_gyr": 1, "primary_mass_mjup": 30}


def limits(*contrasts):
    band = {"filter": "F480M", "separation_mas": 129.0 * np.arange(1, len(contrasts) + 1)}
    return {
        "meta": {"filename": "a"},
        "limits": {"filters": [band | {"binary": np.c_[list(contrasts)]}]},
    }


def power_law_csv():
    """Flux goes as mass squared over age, so contrast is the mass ratio squared."""
    rows = [
        (m, t, 25 - 5 * np.log10(m) + 2.5 * np.log10(t)) for t in (0.1, 10) for m in (1, 4, 40, 80)
    ]
    return "mass_mjup,age_gyr,F480M\n" + "".join(f"{m},{t},{mag:.6f}\n" for m, t, mag in rows)


@pytest.mark.shared_data
def test_one_jupiter_mass_beside_wise_1405():
    table = mass_limits(
        limits(1, 775, 1e6) | {"observation": {"mode": "NIRISS"}}, AMES, **WISE_1405
    )
    assert table.meta["column"] == "F480m_nrm"
    assert table["mass_mjup"][1] == pytest.approx(1, rel=0.002)
    assert list(table["separation_au"]) == [1, 2, 3]
    assert list(table["status"]) == ["no-limit", "ok", "below-grid"]
    assert np.isnan(table["mass_mjup"][[0, 2]]).all()


@pytest.mark.shared_data
def test_atmo_needs_its_band_named_and_returns_its_own_rows():
    with pytest.raises(KernelPhaseError, match=r"no column for F480M.*--column.*W2"):
        mass_limits(limits(100), ATMO, **WISE_1405)
    rows = np.loadtxt(ATMO)
    mass, age_gyr, *_ = row = rows[(rows[:, 0] == 0.005)][25]
    options = {"parallax_mas": 10, "age_gyr": age_gyr, "primary_magnitude": row[13] + 5 - 5}
    table = mass_limits(limits(100), ATMO, column="w2", **options)
    assert table["mass_mjup"][0] == pytest.approx(mass * 1047.57, rel=1e-3)


@pytest.mark.parametrize(
    "saved",
    [
        str.encode,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.swapcase().encode(),
        lambda text: text.replace(",", ";").replace(".", ",").encode(),
        lambda text: ("My grid\n\n" + text.replace(",", "\t")).encode(),
    ],
)
def test_csv_as_people_save_it(tmp_path, saved):
    (tmp_path / "grid.csv").write_bytes(saved(power_law_csv()))
    table = mass_limits(limits(9, 100), "grid.csv", **WISE_1405)
    assert list(table["mass_mjup"]) == pytest.approx([10, 3], rel=1e-4)


def test_ecsv_units_are_obeyed_and_the_command_writes_both_files(tmp_path):
    grid = Table.read(power_law_csv(), format="ascii.csv")
    units = {"Mass": "Mearth", "Age": "Myr"}
    columns = {
        "Mass": grid["mass_mjup"] * 317.828,
        "Age": grid["age_gyr"] * 1e3,
        "f480m": grid["F480M"],
    }
    Table(columns, units=units).write("grid.ecsv")
    options = [
        "--isochrones",
        "grid.ecsv",
        "--parallax",
        "129",
        "--age",
        "1",
        "--primary-mass",
        "30",
    ]
    for name in (f"{release}_{kind}" for release in RELEASES for kind in ("kerphase", "plan")):
        source = FIXTURES / f"{name}.asdf"
        assert main(["masses", str(source), *options, "-o", f"{name}.ecsv"]) == 0
        table = Table.read(f"{name}.ecsv")
        on_grid = table[table["status"] == "ok"]
        assert len(on_grid) > 3
        assert list(on_grid["mass_mjup"]) == pytest.approx(
            30 / np.sqrt(on_grid["contrast"].value), rel=1e-3
        )
        assert (tmp_path / f"{name}.png").exists()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"age_gyr": 13}, "ages run from 0.1 to 10"),
        ({"primary_mass_mjup": 200}, "covers 1 to 80"),
        ({"parallax_mas": -3}, "parallax must be above 0"),
        ({"primary_magnitude": 14}, "either"),
        ({"filter": "F430M"}, "not in F430M"),
    ],
)
def test_outside_the_grid_is_said(tmp_path, change, words):
    (tmp_path / "grid.csv").write_text(power_law_csv())
    with pytest.raises(KernelPhaseError, match=words):
        mass_limits(limits(9), "grid.csv", **WISE_1405 | change)


def test_a_bump_in_the_grid_gives_the_cautious_mass(tmp_path):
    (tmp_path / "grid.csv").write_text("mass_mjup,age,F480M\n5,1,16\n12,1,12\n16,1,15\n64,1,11\n")
    options = {"parallax_mas": 100, "age_gyr": 1, "primary_magnitude": 8}
    table = mass_limits(limits(100, 2), "grid.csv", **options)
    assert table["mass_mjup"][0] == pytest.approx(32)
    assert table["status"][1] == "above-grid"
