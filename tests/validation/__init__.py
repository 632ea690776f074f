"""Long runs behind docs/validation.md: `python -m tests.validation --help`."""
