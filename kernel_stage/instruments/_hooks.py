"""The hooks that a plugin may implement, each marked with `hookimpl`."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pluggy

from kernel_stage.instruments._description import Instrument
from kernel_stage.instruments._exposure import Exposure
from kernel_stage.instruments._noise_terms import NoiseTerm

PROJECT = "kernel_stage"
ENTRY_POINT_GROUP = "kernel_stage.plugins"

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


@hookspec
def kernel_stage_modes() -> Iterable[Instrument] | None:
    """Every mode that the plugin supports, the usual pupil and detector first."""


@hookspec
def kernel_stage_identify(header: Mapping[str, Any]) -> Instrument | None:
    """The mode of a JWST-style file with this primary header, or None if it is not the plugin's.

    Without this hook a file is matched on each mode's `header`.
    """


@hookspec
def kernel_stage_read(path: Path) -> Exposure | None:
    """The exposure in a file that is not a JWST product, or None if it is not the plugin's."""


@hookspec
def kernel_stage_noise_terms() -> Mapping[str, NoiseTerm] | None:
    """More terms of the error budget, by name."""
