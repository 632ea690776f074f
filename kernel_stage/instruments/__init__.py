"""What a plugin needs to describe an instrument. docs/plugins.md is the guide."""

from kernel_stage.instruments._conformance import check_plugin
from kernel_stage.instruments._description import Detector, Instrument
from kernel_stage.instruments._hooks import hookimpl
from kernel_stage.instruments._registry import find_instrument
from kernel_stage.optics._band import Band
from kernel_stage.optics._pupil import Pupil
from kernel_stage.optics._shapes import Disc, Hexagon, Vane

__all__ = [
    "Band",
    "Detector",
    "Disc",
    "Hexagon",
    "Instrument",
    "Pupil",
    "Vane",
    "check_plugin",
    "find_instrument",
    "hookimpl",
]
