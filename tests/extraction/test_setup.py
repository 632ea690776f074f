"""The pupil measured from the data, and the choice of window and baselines."""

import re
from dataclasses import replace

import numpy as np
import pytest

from kernel_stage import KernelPhaseError, Settings
from kernel_stage.analysis import Request, prepare
from kernel_stage.extraction import choose_setup, make_stamp
from kernel_stage.instruments import find_instrument
from kernel_stage.io import read_exposure
from tests.support import datasets_of, flight, quick, scene, simulated
from tests.survey.sky import observed


def setup_of(exposure):
    return choose_setup([make_stamp(exposure)], [], Settings())


def setup_codes(setup):
    return {notice.code for notice in (*setup.notices, *setup.pupil_fit.notices)}


@pytest.mark.parametrize("offset_m", [(-0.16, 0.093), (0.2, -0.11), (0.0, 0.0)])
def test_mask_offset_from_a_faint_star(offset_m):
    fit = setup_of(simulated(mask_offset_m=offset_m, roll_deg=77).target.exposure()).pupil_fit
    assert fit.offset_measured
    assert fit.pupil.mask_offset_m == pytest.approx(offset_m, abs=0.012)
    assert fit.turn_deg == 0


@pytest.mark.parametrize(("pupil", "turn_deg"), [("CLEARP", 0.8), ("NRM", -1.2)])
def test_pupil_rotation(pupil, turn_deg):
    mode = find_instrument("NIRISS", "F480M", pupil=pupil)
    made = simulated(mode, photons=1e8, pupil_rotation_deg=turn_deg)
    assert setup_of(made.target.exposure()).pupil_fit.turn_deg == pytest.approx(turn_deg, abs=0.1)


@pytest.mark.shared_data
@pytest.mark.parametrize("path", [flight("015"), flight("018", "03103"), "niriss_single"])
def test_real_and_independent_pupils_match_the_plugins(path):
    setup = setup_of(read_exposure(scene(path)[1] if isinstance(path, str) else path))
    assert setup.pupil_fit.misfit < 0.03
    assert np.hypot(*setup.pupil_fit.pupil.mask_offset_m) < 0.015


@pytest.mark.parametrize("claimed", [{"pupil": "CLEARP"}, {"pupil": "NRM", "filter": "F430M"}])
def test_wrong_mode_is_noticed(claimed):
    made = simulated(find_instrument("NIRISS", "F480M", pupil="NRM"), photons=1e8).target
    wrong = find_instrument("NIRISS", **{"filter": "F480M", **claimed})
    assert "pupil-mismatch" in setup_codes(setup_of(replace(made.exposure(), instrument=wrong)))


def test_aliased_baselines_are_dropped():
    made = simulated(("NIRISS", "F356W"), photons=1e9).target
    stamp = make_stamp(made.exposure())
    setup = choose_setup([stamp], [], Settings())
    frequencies = np.abs(stamp.geometry.frequencies_px(setup.model.baselines_m, 3.605e-6))
    blue_cutoff = 6.6 / 3.143e-6 * np.radians(65.5 / 3.6e6)
    # What is kept is clear of the first repeat of the support, but for its faint rim.
    assert np.hypot(1 - frequencies[:, 0], frequencies[:, 1]).min() > 0.85 * blue_cutoff
    assert 0.05 < 1 - setup.in_use.mean() < 0.3
    assert "undersampled" in setup_codes(setup)


def test_hopeless_sampling_is_refused():
    with pytest.raises(
        KernelPhaseError, match=r"target_cal\.fits: NIRCAM F277W .*too undersampled"
    ):
        setup_of(simulated(("NIRCAM", "F277W"), photons=1e8).target.exposure())


def test_faint_star_gets_a_smaller_window_and_loses_faint_baselines():
    bright, faint = (setup_of(simulated(photons=n).target.exposure()) for n in (1e7, 1e5))
    assert faint.window.radius_mas < 0.7 * bright.window.radius_mas
    assert faint.grid.pitch_m * faint.window.radius_mas == pytest.approx(
        bright.grid.pitch_m * bright.window.radius_mas, rel=1e-3
    )
    assert setup_codes(faint) - setup_codes(bright) == {"faint-baselines"}


def test_a_mask_that_moved_a_centimetre_builds_no_new_modes():
    made = [simulated(photons=1e9, mask_offset_m=(x_m, 0.0)) for x_m in (0.0, 0.01)]
    one, other = (datasets_of(own)[0].mode.setup for own in made)
    assert one.pupil_fit.pupil != other.pupil_fit.pupil
    assert one.drift.wavefront_share is other.drift.wavefront_share


@pytest.mark.parametrize(
    ("photons", "reach", "radius"),
    [(1e6, None, 10.5), (1e6, 9, 14), (2e7, None, 14), (1e9, None, 14)],
)
@pytest.mark.slow
def test_a_faint_stars_window_just_holds_the_search(photons, reach, radius):
    made = simulated(("NIRCAM", "F480M"), photons=photons, integrations=1)
    unit_mas = made.target.instrument.resolution_mas
    (dataset,) = datasets_of(made, max_window=14, max_separation=reach and reach * unit_mas)
    assert dataset.mode.setup.window.radius_mas == pytest.approx(radius * unit_mas, abs=0.01)


@pytest.mark.parametrize(
    ("rolls", "calibrators", "photons", "radius"),
    [(2, 2, 2e7, 14), (3, 0, 2e7, 11.5), (1, 3, 2e7, 11.5), (3, 3, 1e9, 14)],
)
def test_a_large_job_gets_a_narrower_window_unless_it_is_bright(
    rolls, calibrators, photons, radius
):
    stars = [observed(1, roll_deg=10 * roll, photons=photons).exposure() for roll in range(rolls)]
    others = [observed(2 + index, photons=photons).exposure() for index in range(calibrators)]
    unit_mas = stars[0].instrument.resolution_mas
    stamps = ([make_stamp(star) for star in role] for role in (stars, others))
    setup = choose_setup(*stamps, Settings(), 7.5 * unit_mas)
    assert setup.window.radius_mas == pytest.approx(radius * unit_mas, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "photons", "can_help"),
    [
        (("NIRCAM", "F115W"), 1e6, True),
        (("NIRISS", "F115W"), 1e6, False),
        (("NIRISS", "F150W"), 1e6, True),
    ],
)
def test_the_advice_for_an_undersampled_mode_works(mode, photons, can_help):
    def prepared(count):
        scene = {"photons": count * photons, "shape": (40, 40), "pointing_error_mas": 1.0}
        made = simulated(mode, dithers=count, calibrators=0, **scene)
        return prepare(Request([one.exposure() for one in made.targets]), quick(fit_pupil=False))

    with pytest.raises(KernelPhaseError, match="too undersampled") as refusal:
        prepared(1)
    advice = re.search(r"Give (\d+) or more", str(refusal.value))
    assert bool(advice) == can_help
    assert not advice or prepared(int(advice[1]))[0]
