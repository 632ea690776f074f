"""Many stars, each calibrated by the others. `_run.py` has the outline, docs/survey.md the rest."""

from kernel_stage.surveys._run import CATALOGUE, Survey, run_survey
from kernel_stage.surveys._stars import Isolated

__all__: list[str] = []
