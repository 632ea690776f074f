"""Short versions of the long validation: they catch a gross fault, not a factor of two."""

import numpy as np
import pytest
from scipy import stats

from kernel_stage import analyse
from tests.support import flight
from tests.validation import trials

pytestmark = pytest.mark.shared_data


def test_false_alarm_rate_on_images():
    cases = ["faint", "bright", "faint", "drift PSFs, bright", "NIRCam F480M", "MIRI F1000W"] * 4
    p_values = np.array([trials.null_p_value(case, seed) for seed, case in enumerate(cases)])
    for level in (0.01, 0.1, 0.5):
        assert np.count_nonzero(p_values < level) <= stats.binom.ppf(0.998, len(cases), level)
    # A faint star's p-values are uniform. A bright one's are cautious; test_depth bounds that.
    assert stats.kstest(p_values[np.equal(cases, "faint")], "uniform").pvalue > 0.002


def test_single_stars_in_flight():
    cases = trials.flight_nulls()
    p_values = [trials.flight_p_value(*case) for case in cases[2:14:5] + cases[-6::2]]
    assert np.count_nonzero(np.array(p_values) < 0.01) == 0
    limits = analyse(flight("018"), flight("015")).limits
    assert np.interp(250, limits.separation_mas, np.median(limits.binary, axis=1)) > 10 ** (
        6.3 / 2.5
    )


@pytest.mark.parametrize(("photons", "contrast"), [(trials.FAINT, 550), (trials.BRIGHT, 5000)])
def test_depth(photons, contrast):
    assert trials.depth_at_200_mas(photons, seed=0) > contrast


def test_companions_at_the_limit_are_often_but_not_always_detected():
    count = sum(trials.injection(trials.FAINT, 1, seed)[0] for seed in range(20))
    low, high = stats.binom.interval(0.995, 20, 0.68)
    assert low <= count <= high
