"""What each star is like, which exposures show one star, and which stars may calibrate it.

`inspect_targets` measures every star's `Facts` and puts them in a `StarIndex`. `screen` gives each
a `Standing`, by setting it against like stars. `StarIndex.choose` picks calibrators by both.
"""

from kernel_stage.surveys.calibrators._facts import Facts, Inspection
from kernel_stage.surveys.calibrators._grouping import combined, one_row_per_source
from kernel_stage.surveys.calibrators._index import StarIndex
from kernel_stage.surveys.calibrators._inspection import inspect_targets
from kernel_stage.surveys.calibrators._room import within_limit
from kernel_stage.surveys.calibrators._screening import (
    ScreeningTask,
    for_screening,
    screen,
)
