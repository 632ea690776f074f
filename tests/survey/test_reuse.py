"""A calibrator that serves several stars is cleaned and measured once, to the same result."""

from collections import Counter

import numpy as np
import pytest

from kernel_stage import Settings, survey
from kernel_stage.analysis import Request, make_product, reduce
from kernel_stage.base import Memo
from kernel_stage.noise.reference import _measurement
from kernel_stage.surveys.calibrators import for_screening
from kernel_stage.surveys.listing import KEPT
from tests.support import quick
from tests.survey.sky import observed


def test_a_memo_forgets_what_was_asked_for_longest_ago():
    memo, made = Memo(25), []
    for key in "abacabc":
        memo.get(key, lambda key=key: made.append(key), lambda _: 10)
    assert made == list("abcbc")


def test_a_kept_measurement_serves_a_target_of_another_depth_as_a_new_one_does():
    calibrator, memo, settings = observed(0).exposure(), Memo(1e9), quick(fit_pupil=False)
    first, second = (observed(i, photons=p).exposure() for i, p in ((1, 1e8), (2, 2e9)))
    (before,) = reduce(Request([first], [calibrator], memo=memo), settings)
    kept, fresh = Request([second], [calibrator], memo=memo), Request([second], [calibrator])
    (after,) = reduce(kept, settings)
    assert after.calibration.members[0].seen is before.calibration.members[0].seen
    one, other = (make_product(request, settings) for request in (kept, fresh))
    assert one.detection.binary == other.detection.binary
    assert np.array_equal(one.datasets[0].covariance, other.datasets[0].covariance)


@pytest.mark.slow
def test_a_survey_measures_each_star_once_in_each_role_and_pass(tmp_path, monkeypatch):
    counts, alone = Counter(), _measurement._alone

    def counted(stamp, mode, is_calibrator):
        counts[stamp.exposure.name, is_calibrator, mode.settings] += 1
        return alone(stamp, mode, is_calibrator)

    monkeypatch.setattr(_measurement, "_alone", counted)
    for index in range(3):
        observed(index, shape=(36, 36), photons=3e6).write(
            tmp_path / "in" / f"star{index}_cal.fits"
        )
    rows = survey(tmp_path / "in", tmp_path / "out", quick(fit_pupil=False), workers=1)
    assert [len(names.split(",")) for names in rows["calibrators"]] == [2, 2, 2]
    assert set(counts.values()) == {1}
    assert not KEPT._kept


def test_a_search_beyond_the_narrow_window_is_screened_with_the_wide_one():
    assert for_screening(Settings()).max_window == 9
    assert for_screening(Settings(min_separation=1100)).max_window == 14
