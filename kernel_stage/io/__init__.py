"""Reading exposures, and writing products in other formats. docs/exchange.md is the guide."""

from kernel_stage.io._ecsv import write_ecsv
from kernel_stage.io._exposures import read_exposure
from kernel_stage.io._kpfits_write import write_kpfits

__all__ = ["read_exposure", "write_ecsv", "write_kpfits"]
