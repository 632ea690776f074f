"""Reading exposures and associations, and writing products in other formats."""

from kernel_stage.io._exposures import read_exposure

__all__ = ["read_exposure"]
