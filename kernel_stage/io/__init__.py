"""The public face of `reading` and of the exports in `product`. docs/exchange.md is the guide."""

from kernel_stage.product import write_ecsv, write_kpfits
from kernel_stage.reading import read_exposure

__all__ = ["read_exposure", "write_ecsv", "write_kpfits"]
