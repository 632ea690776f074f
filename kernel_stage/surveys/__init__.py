"""Many stars, each calibrated by the others. `_run.py` has the outline, docs/survey.md the rest."""

from kernel_stage.surveys._catalogue import CATALOGUE, PAGE, count_codes
from kernel_stage.surveys._completeness import describe_share
from kernel_stage.surveys._survey import survey

__all__: list[str] = []
