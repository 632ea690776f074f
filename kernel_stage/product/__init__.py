"""The product's tree, schema, summary and exports. They format numbers and compute none."""

from kernel_stage.product._assemble import assemble, product_filename
from kernel_stage.product._dataset_tree import dataset_trees
from kernel_stage.product._ecsv import write_ecsv, write_table
from kernel_stage.product._kpfits_write import write_kpfits
from kernel_stage.product._plan_file import (
    PLAN_TYPE,
    PLAN_VERSION,
    Plan,
    open_plan,
    open_product_or_plan,
)
from kernel_stage.product._product import FORMAT_VERSION, SUFFIX, Product, open_product
from kernel_stage.product._summary import (
    FIVE_SIGMA,
    describe_drift,
    findings,
    on_kernel_phases,
    summary_lines,
    verdict,
)
from kernel_stage.product._warnings import (
    CAUTION_PREFIX,
    describe_notes,
    warning_groups,
)

__all__: list[str] = []
