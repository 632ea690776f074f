"""Well depth, and flags that are another exposure's."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from kernel_stage.extraction import make_stamp
from kernel_stage.io import read_exposure
from tests.support import flight, simulated

JUMP_DET = 4


@pytest.mark.shared_data
def test_well_depth_is_the_charge_at_the_last_group():
    """Against rate times gain times time. Their ratio must not depend on the number of groups."""
    ratios = []
    for activity in ("03103", "03102", "03105"):
        path = flight("012", activity)
        stamp, header = make_stamp(read_exposure(path)), fits.getheader(path)
        ratios.append(
            stamp.peak_electrons / (stamp.image.max() * header["NGROUPS"] * header["TGROUP"])
        )
    assert ratios == pytest.approx([1.61] * 3, rel=0.04)


def test_a_backgrounds_jump_is_no_cut_ramp():
    made = simulated(shape=(36, 36), photons=1e7, calibrators=0).target
    made.planes["DQ"][18, [16, 20]] = JUMP_DET
    made.planes["VAR_RNOISE"][18, 20] *= 4
    cut = {}
    for state in ("COMPLETE", "SKIPPED"):
        header = made.primary_header | {"S_BKDSUB": state, "NINTS": 1}
        stamp = make_stamp(replace(made, primary_header=header).exposure())
        cut[state] = list(np.nonzero(stamp.ramp_variance)[1] + stamp.corner_px[0])
    assert cut == {"COMPLETE": [20], "SKIPPED": [16, 20]}
