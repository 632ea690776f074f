"""Kernel-phase companion detection as a JWST pipeline stage.

The public names are those in `__all__` here and in the subpackages `instruments`, `noise`,
`detection`, `io`, `simulation` and `report`. Whatever else a subpackage offers is for its
neighbours, and may change. Names are imported on first use, so importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kernel_stage._hook import KernelPhaseHook
    from kernel_stage._pipeline import KernelPhasePipeline
    from kernel_stage._step import KernelPhaseStep
    from kernel_stage.analysis import analyse
    from kernel_stage.base import KernelPhaseError, Settings
    from kernel_stage.instruments import Exposure
    from kernel_stage.product import Product, open_product
    from kernel_stage.surveys import survey

__all__ = [
    "Exposure",
    "KernelPhaseError",
    "KernelPhaseHook",
    "KernelPhasePipeline",
    "KernelPhaseStep",
    "Product",
    "Settings",
    "analyse",
    "open_product",
    "survey",
]

_HOMES = {
    "Exposure": "instruments",
    "KernelPhaseError": "base",
    "KernelPhaseHook": "_hook",
    "KernelPhasePipeline": "_pipeline",
    "KernelPhaseStep": "_step",
    "Product": "product",
    "Settings": "base",
    "analyse": "analysis",
    "open_product": "product",
    "survey": "surveys",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("kernel_stage.base").version()
    if name in _HOMES:
        return getattr(import_module(f"kernel_stage.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'kernel_stage' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
