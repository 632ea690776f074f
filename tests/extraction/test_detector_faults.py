"""Cut ramps, lost cores, shifted frames, stale coordinates and equal pairs, in the stamp."""

import json
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from kernel_stage import analyse
from kernel_stage.extraction import make_stamp
from kernel_stage.extraction.finding import median_3x3, neighbour_median
from kernel_stage.instruments import ArrayPixels, find_instrument
from kernel_stage.io import read_exposure
from kernel_stage.simulation import Companion
from tests.support import (
    SHARED,
    assert_recovered,
    codes,
    flight,
    quick,
    simulated,
    without_neighbours,
)
from tests.validation import detector_faults as faults
from tests.validation import measured, observatory

NIRISS, MIRI, F277W = ("NIRISS", "F480M"), ("MIRI", "F1000W"), ("NIRCAM", "F277W")
NRM = find_instrument("NIRISS", "F480M", pupil="NRM")
UNDERSAMPLED = [F277W, ("NIRCAM", "F150W"), ("NIRCAM", "F115W"), ("NIRISS", "F200W")]
ALL_PLANES = ("SCI", "ERR", "VAR_POISSON", "VAR_RNOISE", "VAR_FLAT")


@cache
def star(mode=NIRISS, photons=1e8, offset_px=(0.2, -0.3), **options):
    return simulated(mode, photons=photons, offset_px=offset_px, calibrators=0, **options).target


def stamp_codes(stamp):
    return {notice.code for notice in stamp.notices}


def repaired(stamp):
    return np.count_nonzero(stamp.bad & (stamp.distance_mas < 0.9 * stamp.edge_mas))


def errors_in_sigma(stamp, faulty, clean):
    """Of the five brightest pixels: as the fault made them, and as the stamp leaves them."""
    _, rows, columns = faults.brightest(clean, 5)
    at = rows - stamp.corner_px[1], columns - stamp.corner_px[0]
    values = np.array([faulty.planes["SCI"][rows, columns], (stamp.image + stamp.fit.sky)[at]])
    variance = stamp.ramp_variance + stamp.noise.photon + stamp.noise.read
    return (values - clean.planes["SCI"][rows, columns]) / np.sqrt(variance[at])


@pytest.mark.parametrize(
    ("mode", "flagged"), [(NIRISS, True), (NIRISS, False), (MIRI, True), (NRM, True), (F277W, True)]
)
def test_cut_ramps_are_kept_with_an_error_that_covers_theirs(mode, flagged):
    rng, clean, pulls = np.random.default_rng(0), star(mode), []
    for rms in np.linspace(0.02, 0.05, 6):
        faulty = faults.false_jumps(clean, rms, rng, flagged=flagged)
        stamp = make_stamp(faulty.exposure())
        assert repaired(stamp) == 0
        assert np.median(stamp.noise.flat) < 0.003
        pulls.append(errors_in_sigma(stamp, faulty, clean))
    made, left = np.sqrt(np.mean(np.square(pulls), axis=(0, 2)))
    assert 0.3 < made < 1.5
    assert left < (1.01 if mode == F277W else 0.5) * made


def test_flags_on_good_slopes_add_little_error():
    clean = star()
    stamp = make_stamp(faults.partly_saturated(clean, 5, np.random.default_rng(0)).exposure())
    assert not stamp.bad.any() and not stamp.notices
    assert 0 < np.sqrt(stamp.ramp_variance.max()) < 0.005 * stamp.image.max()
    assert not make_stamp(clean.exposure()).ramp_variance.any()


def test_one_hit_in_many_integrations_counts_for_little_without_a_band_limit():
    clean = star(F277W, integrations=100)
    flags = clean.planes["DQ"].copy()
    flags[41, 42] = faults.JUMP_DET
    stamp = make_stamp(replace(clean, planes=clean.planes | {"DQ": flags}).exposure())
    assert 0 < np.sqrt(stamp.ramp_variance.max()) < 1e-3 * clean.planes["SCI"][41, 42]


def test_saturated_peak_with_a_ruined_slope_is_filled():
    clean = star()
    faulty = faults.partly_saturated(clean, 1, np.random.default_rng(0))
    faulty.planes["SCI"][faults.brightest(clean)] *= 0.4
    stamp = make_stamp(faulty.exposure())
    assert stamp.bad.sum() == 1 and not stamp.ramp_variance.any()
    assert stamp.image.max() == pytest.approx(clean.planes["SCI"].max(), rel=0.005)


@pytest.mark.parametrize("mode", [NIRISS, MIRI, NRM])
@pytest.mark.parametrize("loss", [0.05, 0.15])
def test_brighter_fatter_core_is_left_alone(mode, loss):
    stamp = make_stamp(faults.brighter_fatter(star(mode), loss).exposure())
    assert repaired(stamp) == 0
    assert not stamp.ramp_variance.any()


def test_hot_pixel_is_still_found_beside_an_uneven_core():
    faulty = faults.false_jumps(star(), 0.04, np.random.default_rng(1), flagged=False)
    faulty.planes["SCI"][30, 48] += 0.01 * faulty.planes["SCI"].max()
    stamp = make_stamp(faulty.exposure())
    assert (np.argwhere(stamp.bad) + stamp.corner_px[::-1]).tolist() == [[30, 48]]


@pytest.mark.parametrize("mode", UNDERSAMPLED)
def test_undersampled_core_between_pixels_is_no_spike(mode):
    stamp = make_stamp(star(mode, 1e5, (0.42, 0.5), jitter_mas=1).exposure())
    assert repaired(stamp) == 0
    assert stamp.position_px == pytest.approx((40.42, 40.5), abs=0.2)


@pytest.mark.parametrize(
    ("mode", "count", "within"),
    [(NIRISS, 1, 0.01), (NIRISS, 5, 0.01), (MIRI, 5, 0.01), (NRM, 21, 0.01), (F277W, 1, 0.2)],
)
def test_lost_peak_is_filled_and_the_star_centred(mode, count, within):
    clean = make_stamp(star(mode).exposure())
    stamp = make_stamp(faults.lost_core(star(mode), count).exposure())
    assert repaired(stamp) == count
    assert stamp.position_px == pytest.approx(clean.position_px, abs=within)
    assert stamp.image.max() == pytest.approx(clean.image.max(), rel=within)


@pytest.mark.parametrize("method", ["fourier", "spline", "bilinear"])
@pytest.mark.parametrize("shift_px", [(0.08, 0.0), (-0.3, 0.45), (3.4, -2.0)])
@pytest.mark.parametrize("cube", [False, True])
def test_shift_away_from_the_variances_is_measured_and_allowed_for(method, shift_px, cube):
    clean = star(cube=cube, integrations=4)
    stamp = make_stamp(faults.patched_and_shifted(clean, shift_px, method).exposure())
    (message,) = (notice.message for notice in stamp.notices if notice.code == "resampled")
    within = 0.05 if method == "bilinear" else 0.03  # that moves fine detail up to 0.04 less
    assert [float(n) for n in re.findall(r"=([+-][\d.]+)", message)] == pytest.approx(
        shift_px, abs=within
    )
    unpatched = faults.patched_and_shifted(clean, shift_px, method, None).planes["SCI"]
    x, y = stamp.corner_px
    truth = unpatched.reshape(-1, 80, 80).mean(axis=0)[y + 25 : y + 45, x + 25 : x + 45]
    variance = (stamp.ramp_variance + stamp.noise.photon + stamp.noise.read)[25:45, 25:45]
    error = (stamp.image + stamp.fit.sky)[25:45, 25:45] - truth
    assert np.max(error[variance > 0] ** 2 / variance[variance > 0]) < 9


@pytest.mark.parametrize("method", ["fourier", "spline", "bilinear"])
def test_shift_of_every_plane_shows_in_the_pixels(method):
    sharp = star(photons=3e6, diffusion_mas=0)  # on a blurred star, a median patch rings less
    faulty = faults.patched_and_shifted(sharp, (0.5, 0.4), method, moved=ALL_PLANES)
    assert "resampled" in stamp_codes(make_stamp(faulty.exposure()))


@pytest.mark.parametrize("fault", ["overstated", "no noise", "coupled", "odd and even"])
def test_other_departures_are_not_called_resampling(fault):
    clean = star(photons=3e6, noise=fault != "no noise")
    planes = dict(clean.planes)
    if fault == "overstated":
        planes |= {name: 9 * planes[name] for name in ("VAR_POISSON", "VAR_RNOISE")}
    if fault == "coupled":
        planes["SCI"] = planes["SCI"] + 0.03 * ndimage.laplace(planes["SCI"])
    if fault == "odd and even":
        planes["SCI"] = planes["SCI"] + 3 * np.median(planes["ERR"]) * (-1) ** np.arange(80)
    assert "resampled" not in stamp_codes(make_stamp(replace(clean, planes=planes).exposure()))


@pytest.mark.parametrize("contrast", [1.2, 30])
@pytest.mark.parametrize(("miss_mas", "angle_deg"), [(800, 200), (800, 30), (1350, 20)])
def test_stale_coordinates_name_both_stars(contrast, miss_mas, angle_deg):
    pair = star(offset_px=(0, 0), companions=(Companion(1700, 20, contrast),))
    stamp = make_stamp(faults.stale_coordinates(pair, miss_mas, angle_deg).exposure())
    (message,) = (notice.message for notice in stamp.notices if notice.code == "ambiguous-target")
    assert "x=40, y=40" in message and "x=31, y=64" in message
    assert not make_stamp(pair.exposure()).notices


@pytest.mark.parametrize("mode", [NIRISS, NRM, F277W])
@pytest.mark.parametrize("separation", [0.35, 1.0, 2.2, 4.3, 6.5])
def test_equal_pair_gives_a_sound_stamp_even_with_stale_coordinates(mode, separation):
    resolution_mas = star(mode).instrument.resolution_mas
    pair = star(mode, companions=(Companion(separation * resolution_mas, 70 * separation, 1),))
    stamp = make_stamp(faults.stale_coordinates(pair, 700, 100).exposure())
    assert not stamp.notices and not stamp.ramp_variance.any()
    assert not without_neighbours(stamp, 7.5 * resolution_mas).neighbours
    off_mas = stamp.geometry.distance_mas(*(stamp.position_px - (40.2, 39.7)))
    assert off_mas < (separation + 0.2) * resolution_mas
    assert np.abs(stamp.fit.sky).max() < 0.005 * stamp.image.max()


def test_neighbour_on_the_frames_last_row_is_subtracted():
    alone = make_stamp(star(offset_px=(0, 0), noise=False).exposure())
    pair = star(offset_px=(0, 0), noise=False, companions=(Companion(2600, 0, 2),))
    before = make_stamp(pair.exposure())
    after = without_neighbours(before, 1100)
    gone = after.neighbours[0]
    assert (gone.separation_mas, gone.contrast) == pytest.approx((2600, 2), rel=0.05)
    left, had = (np.linalg.norm(stamp.image - alone.image) for stamp in (after, before))
    assert left < 0.3 * had


def test_fast_medians_are_scipys():
    image = np.random.default_rng(0).normal(size=(9, 13))
    ring = np.arange(9).reshape(3, 3) != 4
    assert np.array_equal(median_3x3(image), ndimage.median_filter(image, 3))
    expected = ndimage.median_filter(image, footprint=ring, mode="mirror")
    assert np.array_equal(neighbour_median(image), expected)


@pytest.mark.shared_data
def test_saturated_flag_in_flight_is_data(tmp_path):
    from astropy.io import fits

    with fits.open(flight("012")) as hdus:
        hdus["DQ"].data[42, 47] |= 6
        hdus.writeto(tmp_path / "flagged_cal.fits")
    clean, stamp = (
        make_stamp(read_exposure(path)) for path in (flight("012"), tmp_path / "flagged_cal.fits")
    )
    assert np.array_equal(stamp.image, clean.image)
    assert stamp_codes(stamp) == {"hot-pixels"}
    assert np.all(stamp.ramp_variance <= 0.25 * (stamp.noise.photon + stamp.noise.read))


@pytest.mark.shared_data
@pytest.mark.parametrize(
    ("case", "code"),
    [
        ("false_jumps_b", None),
        ("partly_saturated", None),
        ("patched_and_shifted", "resampled"),
        ("stale_coordinates", "ambiguous-target"),
    ],
)
@pytest.mark.slow
def test_shared_case(case, code):
    truth = json.loads((SHARED / "cases" / "truth.json").read_text())[case]
    target, calibrator = (SHARED / "cases" / case / truth[k][0] for k in ("targets", "calibrators"))
    product = analyse(target, calibrator, quick())
    assert codes(product) & {"resampled", "ambiguous-target", "hot-pixels"} == {code} - {None}
    assert len(product["companions"]) == len(truth["companions"])
    for found, true in zip(product["companions"], truth["companions"], strict=True):
        assert_recovered(found, true)
    assert re.search(r"^Star: .* x=(39|40)\.\d, y=39\.\d in target_cal", product.summary(), re.M)


@pytest.mark.shared_data
@pytest.mark.parametrize("seed", range(3))
def test_a_bright_run_on_the_first_ring_is_bad_and_a_companion_there_is_not(seed):
    mode = measured.mode_of("NIRCAM", "F444W", None, 48)
    options = {"read_variance": 300, "diffusion_mas": 18, "place_px": (24.2, 23.9), "roll_deg": 0}
    single, double = (
        observatory.pair(mode, 2e5, seed, None, companions, **options)[0][0]
        for companions in ([], [(160, 0, 30)])
    )
    assert not make_stamp(double).bad[20:-20, 20:-20].any()
    image = single.pixels.planes["SCI"].copy()
    image[..., 26, 23:26] *= 2
    spoilt = replace(single, pixels=ArrayPixels(single.pixels.planes | {"SCI": image}))
    stamp = make_stamp(spoilt)
    assert stamp.bad[26 - stamp.corner_px[1], np.arange(23, 26) - stamp.corner_px[0]].all()


@pytest.mark.shared_data
def test_a_fixed_pattern_that_the_errors_leave_out_makes_no_clumps():
    mode = measured.mode_of("NIRCAM", "F480M", None, 48)
    options = {"read_variance": 300, "diffusion_mas": mode.diffusion_mas, "pattern_e": 60}
    pairs = [observatory.pair(mode, 3e6, seed, measured.QUIET, **options) for seed in range(6)]
    stamps = [make_stamp(role[0]) for pair in pairs for role in pair]
    # The pattern's highest pixel may pass for a hot one.
    assert np.mean([stamp.bad[20:-20, 20:-20].sum() for stamp in stamps]) < 1
