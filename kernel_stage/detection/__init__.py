"""From calibrated datasets to one finished result: tests, companions, classes and limits.

Its rooms, each of which uses only those before it:

    templates   what sources look like in the whitened data
    search      the global search for one more source, and its null
    fitting     sources and variances together: `detect`
    screening   whether a calibrator is single: `screen_library`, `screen_panel`
    rivals      what else a source may be: `judge`
    conclusion  errors, limits and injections: `conclude`

The paper's three tests on arrays are public; docs/statistics.md is their guide.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kernel_stage.detection._array_tests import (
    BinaryTest,
    energy_roc,
    energy_statistic,
    energy_tail,
    neyman_pearson_roc,
    neyman_pearson_statistic,
    neyman_pearson_tail,
)
from kernel_stage.detection.conclusion import (
    SURE,
    ExposureRecord,
    FittedCompanion,
    Flux,
    Injections,
    Interval,
    KnownPlace,
    MeasuredSource,
    Result,
    conclude,
    records,
)
from kernel_stage.detection.fitting import Detection, External, detect, detect_in
from kernel_stage.detection.rivals import RIVALS, Judgement, allowing_for, clearest_fault, judge
from kernel_stage.detection.screening import (
    JURY,
    Standing,
    screen_library,
    screen_panel,
    screening_settings,
)
from kernel_stage.detection.search import OUTER, choose_region
from kernel_stage.detection.templates import Block, OnPhases, Problem, Source

if TYPE_CHECKING:
    from kernel_stage.masses import companion_masses, mass_limits

__all__ = [
    "BinaryTest",
    "companion_masses",
    "energy_roc",
    "energy_statistic",
    "energy_tail",
    "mass_limits",
    "neyman_pearson_roc",
    "neyman_pearson_statistic",
    "neyman_pearson_tail",
]


def __getattr__(name: str) -> Any:
    if name in ("companion_masses", "mass_limits"):  # they read products, so they live above
        return getattr(import_module("kernel_stage.masses"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
