"""The stages in their order, from exposures to a product, and the warnings about the result."""

from kernel_stage.analysis._analyse import analyse, make_product
from kernel_stage.analysis._each import each_product, log_failure
from kernel_stage.analysis._examine import verdict
from kernel_stage.analysis._one_star import left_out, not_seen
from kernel_stage.analysis._reduce import MAX_EXPOSURES, cleaned, cleared, reduce, surroundings

__all__: list[str] = []
