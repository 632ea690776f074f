"""Signatures, the search, thresholds, errors and limits, returned as one finished result.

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
from kernel_stage.detection._block import FLUX, Block, offsets_of
from kernel_stage.detection._conclude import conclude
from kernel_stage.detection._detect import Detection, detect, detect_in
from kernel_stage.detection._external import External
from kernel_stage.detection._imaged import Imaged
from kernel_stage.detection._operators import OnPhases
from kernel_stage.detection._ownership import Share
from kernel_stage.detection._problem import Problem
from kernel_stage.detection._records import Record, records
from kernel_stage.detection._region import OUTER, choose_region
from kernel_stage.detection._result import (
    Companion,
    Injections,
    Interval,
    Judgement,
    Result,
    Source,
)
from kernel_stage.detection._screening import Screened, screening_settings
from kernel_stage.detection._sources import Level
from kernel_stage.detection._verdict import Verdict, decide
from kernel_stage.detection._vetting import vetted

if TYPE_CHECKING:
    from kernel_stage.masses import mass_limits

__all__ = [
    "BinaryTest",
    "energy_roc",
    "energy_statistic",
    "energy_tail",
    "mass_limits",
    "neyman_pearson_roc",
    "neyman_pearson_statistic",
    "neyman_pearson_tail",
]


def __getattr__(name: str) -> Any:
    if name == "mass_limits":  # released here; it reads products, so it lives above
        return import_module("kernel_stage.masses").mass_limits
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
