"""Undersampled modes, and several filters of one star."""

from pathlib import Path

import pytest

from kernel_stage import open_product, survey
from kernel_stage.detection import Standing
from kernel_stage.reading import file_checksum
from kernel_stage.simulation import Companion
from kernel_stage.surveys.calibrators import ScreeningTask, for_screening
from kernel_stage.surveys.listing import StarInFile
from tests.support import quick
from tests.survey.sky import dithered

pytestmark = pytest.mark.slow
EQUAL = Companion(50, 70, 1)


def write(folder, index, band, dithers, **scene):
    stars = dithered(index, ("NIRCAM", band), dithers=dithers, jitter_mas=1, photons=1e7, **scene)
    for number, star in enumerate(stars, 1):
        star.write(folder / f"s{index}_{band}_{number}_cal.fits")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dithers")
    write(folder, 0, "F150W", 3, companions=(EQUAL,))
    write(folder, 0, "F480M", 2, companions=(EQUAL,), noise_seed=50)
    for index in (1, 2):
        write(folder, index, "F150W", 3)
    write(folder, 1, "F480M", 2, noise_seed=50)
    write(folder, 3, "F150W", 1)
    return folder


def rows(inputs, settings, **options):
    return {row["name"]: row for row in survey(inputs, "out", settings, workers=1, **options)}


def test_dithers_are_one_star_and_an_equal_pair_calibrates_nobody(folder):
    """Even where the verdict is left to kernel phases, which cannot see that pair."""
    settings = quick(observables="kernel-phases")
    found = rows(folder / "s[13]_F150W*", settings, calibrators=folder / "s[02]_F150W*")
    single, lone = found.pop("s1_F150W_1"), found.pop("s3_F150W_1")
    assert not found
    assert len(single["file"].split(",")) == 3 and single["calibrators"] == "s2_F150W_1"
    assert not single["detected"]
    assert len(open_product(Path("out", single["product"])).datasets[0].calibrators) == 3
    assert lone["status"] == "failed" and "or more dithers" in lone["message"]


def test_a_close_equal_pair_is_barred_by_its_amplitudes(folder):
    """At a third of lambda/D, where its share against the model says little."""
    pair, single = (
        tuple(StarInFile(path, file_checksum(path)) for path in sorted(folder.glob(f"s{i}_F480M*")))
        for i in (0, 1)
    )
    record = ScreeningTask((pair, single), (), for_screening(quick())).run()
    assert record == {"0": Standing.DOUBLE, "1": Standing.SINGLE}


@pytest.mark.long
def test_filters_are_fitted_as_one_binary(folder):
    settings = quick(max_separation=150)
    (row,) = rows(folder / "s0_*", settings, calibrators=folder / "s1_*", combine=True).values()
    assert len(row["file"].split(",")) == 5
    product = open_product(Path("out", row["product"]))
    assert row["sigma"] == product.detection.binary.sigma > 10
    (found,) = product.companions
    assert found.separation_mas == pytest.approx(50, abs=0.3)
    assert found.position_angle_deg % 180 == pytest.approx(70, abs=0.3)
    contrasts = {band["filter"]: band["contrast"] for band in found.filters}
    assert contrasts.keys() == {"F150W", "F480M"}
    assert contrasts["F150W"] == pytest.approx(1, abs=0.1)
