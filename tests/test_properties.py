"""Seeded properties: what must not change the answer, and what must change it exactly."""

from dataclasses import replace

import numpy as np
import pytest

from kernel_stage import open_product
from kernel_stage.optics._geometry import rotation
from kernel_stage.simulation import Companion
from tests.support import analysed, assert_recovered, simulated


@pytest.fixture(scope="module", params=range(3))
def case(request):
    """A random binary, its product, and a generator for what is done to it."""
    rng = np.random.default_rng(request.param)
    truth = Companion(rng.uniform(150, 900), rng.uniform(0, 360), 10 ** rng.uniform(0.5, 2.3))
    place = {"roll_deg": rng.uniform(0, 360), "offset_px": tuple(rng.uniform(-0.5, 0.5, 2))}
    made = simulated(
        ("NIRCAM", "F480M"),
        photons=1e8,
        companions=(truth,),
        shape=(96, 100),
        seed=request.param,
        **place,
    )
    product = analysed(made)
    assert_recovered(product.companions[0], truth)
    return made, product, rng


def with_target(made, **changes):
    return replace(made, target=replace(made.target, **changes))


def test_turning_the_sky_turns_the_angle_and_nothing_else(case):
    made, product, rng = case
    turn_deg, header = rng.uniform(0, 360), dict(made.target.science_header)
    keys = ["CD1_1", "CD1_2", "CD2_1", "CD2_2"]
    # From north through east is clockwise in (east, north) coordinates.
    matrix = rotation(-turn_deg) @ np.reshape([header[key] for key in keys], (2, 2))
    header |= dict(zip(keys, matrix.ravel(), strict=True)) | {
        "ROLL_REF": header["ROLL_REF"] + turn_deg
    }
    expected = dict(product.companions[0])
    expected["position_angle_deg"] += turn_deg
    turned = analysed(with_target(made, science_header=header))
    assert_recovered(turned.companions[0], expected, mas=0.02, share=1e-3)


def test_units_of_flux_change_nothing(case):
    made, product, rng = case
    factor = 10 ** rng.uniform(-9, 9)
    planes = {
        name: plane if name == "DQ" else plane * np.float32(factor ** (2 if "VAR" in name else 1))
        for name, plane in made.target.planes.items()
    }
    scaled = analysed(with_target(made, planes=planes))
    assert_recovered(scaled.companions[0], product.companions[0], mas=0.02, share=1e-3)
    assert scaled.detection.binary.statistic == pytest.approx(
        product.detection.binary.statistic, rel=1e-3
    )


def test_moving_the_subarray_changes_nothing(case):
    made, product, rng = case
    dx, dy = (int(step) for step in rng.integers(1, 10, 2))
    science, primary = made.target.science_header, made.target.primary_header
    moved = analysed(
        with_target(
            made,
            planes={name: plane[dy:, dx:] for name, plane in made.target.planes.items()},
            science_header=science
            | {"CRPIX1": science["CRPIX1"] - dx, "CRPIX2": science["CRPIX2"] - dy},
            primary_header=primary | {"SUBSTRT1": 1 + dx, "SUBSTRT2": 1 + dy},
        )
    )
    assert_recovered(moved.companions[0], product.companions[0], mas=1e-3, share=1e-5)
    assert moved.datasets[0].x_px == pytest.approx(product.datasets[0].x_px - dx)


def test_product_survives_a_round_trip(case):
    _, product, _ = case
    np.testing.assert_equal(dict(open_product(product.save("a_kerphase.asdf"))), dict(product))
