"""Many stars, each calibrated by the others. `_run.py` has the outline, docs/survey.md the rest."""

from kernel_stage.surveys._run import CATALOGUE
from kernel_stage.surveys._survey import survey

__all__: list[str] = []
