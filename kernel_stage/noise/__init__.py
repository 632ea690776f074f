"""The error budget, calibration and whitening.

A plugin's own term takes an `Observation` and returns `Effect`s.
"""

from kernel_stage.instruments import Effect, NoiseTerm, Observation
from kernel_stage.noise._calibration import Calibration, Dataset, calibrate
from kernel_stage.noise._effects import Errors, combine
from kernel_stage.noise._measurement import Measurement, measure, mode_context
from kernel_stage.noise._ownership import belongs_to_calibrator
from kernel_stage.noise._terms.position import field_distance_arcmin
from kernel_stage.noise._terms.well_depth import relative_depth
from kernel_stage.noise._whitening import Update, inverse_root, joint_whitening

__all__ = ["Effect", "NoiseTerm", "Observation"]
