"""What else a significant source may be. Each rival is a model under the search's own likelihood.

To add one, write a class with a `Kind` and `explain(case)`, and list it in `_judge.RIVALS`.
"""
