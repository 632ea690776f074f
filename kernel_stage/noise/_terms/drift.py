"""The change of wavefront between target and calibrator."""

import math

from kernel_stage.instruments import Effect
from kernel_stage.noise._context import Context, slowly_changing

# The optical model averages over kinds of drift, and a real drift is of one kind. One kind alone
# can leak more than the mixture; `python -m tests.validation kinds` tries them.
DRIFT_MARGIN = math.sqrt(1.8)


def drift(context: Context) -> list[Effect]:
    """Each side has half of the variance. Against the model star, the whole wavefront counts."""
    rms_nm = context.settings.drift_nm / math.sqrt(2)
    if not context.mode.calibrated:
        rms_nm = math.hypot(context.stamp.exposure.instrument.wavefront_nm, rms_nm)
    name = "drift"
    if context.settings.drift_model == "diagonal":  # its columns mean nothing in another band
        name = f"drift in {context.stamp.exposure.instrument.mode}"
    return slowly_changing(
        name, context.stamp, context.is_calibrator, context.mode.drift_factor, rms_nm
    )
