"""How grave each warning is. docs/warnings.md gives the same levels, and a test compares them."""

CAUTION, NOTE = "caution", "note"

# A note records something that the verdict, the errors and the limits already allow for.
_NOTES = frozenset(
    {
        "calibrator-date",
        "calibrator-position",
        "calibrator-unused",
        "calibrator-weak",
        "calibrator-well-depth",
        "duplicate-exposure",
        "faint-baselines",
        "field-calibrators",
        "hits-repaired",
        "hot-pixels",
        "integrations-rejected",
        "near-edge",
        "neighbour",
        "noise-from-scatter",
        "off-target",
        "passed-over",
        "passing-light",
        "scatter-mismatch",
        "spike",
        "undersampled",
        "wcs-shifted",
    }
)


def level_of(code: str) -> str:
    """Every other code is a caution, so that a new one or a plugin's cannot go unseen."""
    return NOTE if code in _NOTES else CAUTION
