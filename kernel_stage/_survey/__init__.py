"""Many stars, each calibrated by the others. `_run.py` has the outline, docs/survey.md the rest."""
