"""Who calibrates whom."""

import hashlib
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kernel_stage import Settings
from kernel_stage.detection import Standing
from kernel_stage.reading._fits import file_checksum
from kernel_stage.surveys.calibrators import Facts, Inspection, StarIndex, within_limit
from kernel_stage.surveys.listing import StarInFile
from tests.survey.sky import observed

USUAL = Facts("", "", "mode", "detector", 0, 40, 40, (40, 40), (0, 0), 1e3, 1e4, 2000, 1, 0)


def indexed(*changes, distinct=False):
    """Stars that are alike but for these changes, and their sources."""
    facts = {}
    for index, change in enumerate(changes):
        digest = hashlib.sha256(bytes([index])).hexdigest()
        identity = {"star": f"S{index}", "sky_deg": (index, 0), "mjd": 6e4 + index / 1e3}
        facts[StarInFile(Path(f"{index}.fits"), digest)] = replace(
            USUAL, pixels_digest=digest, **identity | change
        )
    return StarIndex(facts, distinct), list(facts)


@pytest.mark.parametrize(
    "unfit",
    [
        {"mode": "another"},
        {"star": "s-0", "sky_deg": (0.01, 0)},  # it has moved since
        {"star": "an alias", "sky_deg": (1e-4, 0)},
        {"window_mas": 1900},
        {"baseline_share": 0.9},
    ],
)
def test_never_chosen_while_there_is_another(unfit):
    stars, sources = indexed({}, unfit, {"mjd": 61000, "detector": "another"})
    assert stars.choose(sources[:1], 5) == ([sources[2]], [])


@pytest.mark.parametrize(
    "worse",
    [
        {"mjd": 60030},
        {"detector_px": (1500, 900)},
        {"signal_to_noise": 400},
        {"peak_electrons": 1e5},
        {"neighbours": 1},
    ],
)
def test_the_better_match_wins(worse):
    stars, sources = indexed({}, *[worse] * 20, {})
    assert stars.choose(sources[:1], 1)[0] == sources[-1:]


def test_copied_headers():
    copied = {"sky_deg": (5, 5), "mjd": 6e4}
    stars, sources = indexed(copied, copied)
    assert stars.same_star(sources[0]) == sources[:1]
    for distinct, sightings in ((False, 2), (True, 1)):
        stars, sources = indexed(*[copied | {"star": "TARGET"}] * 2, distinct=distinct)
        assert len(stars.same_star(sources[0])) == sightings


def test_the_load_is_spread_over_the_survey():
    stars, sources = indexed(*[{}] * 200)
    uses = Counter(c for source in sources for c in stars.choose([source], 4)[0])
    assert uses.total() == 800 and max(uses.values()) < 16


def test_other_stars_come_before_more_dithers():
    stars, sources = indexed({}, *[{"star": "D", "sky_deg": (9, 9)}] * 9, {"mjd": 60030})
    assert sources[-1] in stars.choose(sources[:1], 2)[0]


def test_epochs_hold_one_star_once_from_each_file():
    again = {"star": "S0", "sky_deg": (0, 0)}
    stars, sources = indexed({}, again, again | {"mode": "other"}, again | {"mjd": 60003}, {})
    # In the second file a neighbour at 0.7 arcsec sorts before the star itself.
    neighbour = replace(sources[1], pixel=(1, 1))
    near = {"sky_deg": (2e-4, 0), "detector_px": (1, 1), "pixels_digest": "f" * 64}
    stars = StarIndex(stars.facts | {neighbour: replace(stars.facts[sources[1]], **near)})
    groups = stars.epochs(stars.sources, lambda source: stars.facts[source].mode)
    assert set(groups) == {tuple(sources[:2]), *((s,) for s in (*sources[2:], neighbour))}


def test_calibrators_stop_at_what_a_product_holds():
    frame = StarInFile(Path("a.fits"), "")
    unit = replace(frame, dithers=(frame,) * 24)
    assert within_limit([unit] * 2, [[unit] * 4, [frame] * 4]) == (unit,) * 3 + (frame,) * 4


def test_a_last_resort_is_flagged():
    stars, sources = indexed({}, {"window_mas": 1800}, {"window_mas": 600})
    for standing, expected in (
        (Standing.SINGLE, ["calibrator-weak"]),
        (Standing.DOUBTFUL, ["calibrator-doubtful", "calibrator-weak"]),
    ):
        chosen, notices = stars.choose(sources[:1], 4, np.full(3, standing))
        assert chosen == sources[1:2] and [notice.code for notice in notices] == expected
    chosen, (why,) = stars.choose(sources[:1], 4, np.full(3, Standing.DOUBLE))
    assert not chosen and why.message.endswith("2 failed the screening.")


def test_real_faint_and_edge_stars_serve_no_better_one():
    facts = {}
    for index, scene in enumerate([{}, {}, {"photons": 2e5}, {"offset_px": (-25, 0)}]):
        path = observed(index, **scene).write(f"{index}_cal.fits")
        source = StarInFile(path, file_checksum(path))
        facts[source] = Facts(**Inspection(source, Settings(fit_pupil=False)).run())
    good, other, faint, edge = facts
    assert StarIndex(facts).choose([good], 4) == ([other], [])
    for weak in (faint, edge):
        assert {good, other} <= set(StarIndex(facts).choose([weak], 4)[0])
