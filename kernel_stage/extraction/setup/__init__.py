"""From the stamps of one mode to the `Setup` with which all of them are measured.

`choose_setup` groups the stamps into visits, chooses the window and the grid of pupil cells, and
fits the pupil. It then fits each visit's dither positions and weights, and keeps the baselines that
are neither aliased nor too faint.
"""

from kernel_stage.extraction.setup._choose_setup import choose_setup
from kernel_stage.extraction.setup._sampling import (
    folded_shares,
    sampling_verdict,
    spread_dithers_px,
)
from kernel_stage.extraction.setup._setup import Setup
from kernel_stage.extraction.setup._visits import Visit
