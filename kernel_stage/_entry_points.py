"""Entry points. Every `strun` and every asdf user imports this module, so it stays light."""

from collections.abc import Mapping
from pathlib import Path

# Not imported from `product`, which would bring numpy with it.
_SCHEMA_PREFIX = "asdf://kernel-stage/schemas/"
_SCHEMA_FOLDER = Path(__file__).parent / "product" / "schemas"


def get_steps() -> list[tuple[str, str, bool]]:
    """(class, alias, is a pipeline) for stpipe."""
    return [
        ("kernel_stage.KernelPhaseStep", "kernel_phase", False),
        ("kernel_stage.KernelPhasePipeline", "kernel_phase_pipeline", True),
    ]


def get_resource_mappings() -> list[Mapping[str, bytes]]:
    """The product's schema, for asdf."""
    from asdf.resource import DirectoryResourceMapping

    return [DirectoryResourceMapping(_SCHEMA_FOLDER, _SCHEMA_PREFIX)]
