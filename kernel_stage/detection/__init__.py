"""The paper's three tests on arrays (docs/statistics.md), and mass limits (docs/planning.md)."""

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

if TYPE_CHECKING:
    from kernel_stage.detection._masses import mass_limits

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
    if name == "mass_limits":  # it reads files, which the search must not depend on
        return import_module(f"{__name__}._masses").mass_limits
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
