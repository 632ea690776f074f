"""Whether a star is single enough to calibrate others.

`screen_star` is the one test: the search that a target gets, and then whose the source is. `Maps`
runs it on the stars that a cheap map points to: for `screen_library` among one target's
calibrators, and for `screen_panel` among a survey's stars.
"""

from kernel_stage.detection.screening._library import screen_library
from kernel_stage.detection.screening._maps import JURY
from kernel_stage.detection.screening._panel import Standing, screen_panel
from kernel_stage.detection.screening._star import screening_settings
