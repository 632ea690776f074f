"""The error budget, calibration and whitening: from a mode's stamps to whitened comparisons.

A plugin's own term takes an `Observation` and returns `Effect`s.
"""

from kernel_stage.instruments import Effect, NoiseTerm, Observation
from kernel_stage.noise._bright_pair import bright_pair
from kernel_stage.noise._budget import (
    ALL,
    KERNEL_PHASES,
    Budget,
    Change,
    Speckle,
    divided,
    weighted,
)
from kernel_stage.noise._calibration import calibrate
from kernel_stage.noise._compare import compare
from kernel_stage.noise._comparison import Comparison, Sky
from kernel_stage.noise._context import Mode
from kernel_stage.noise._dataset import Calibration, Dataset
from kernel_stage.noise._drift import Wavefront
from kernel_stage.noise._frame import Frame
from kernel_stage.noise._joint import whiten_together
from kernel_stage.noise._kernel_phases import KernelPhaseData, kernel_phase_data, unlifted_share
from kernel_stage.noise._latents import MOST_LATENT, latent_offsets_px, with_latents
from kernel_stage.noise._measurement import Measurement, measure, random_kernel_covariance
from kernel_stage.noise._ownership import Share, own_share
from kernel_stage.noise._probing import seen_by
from kernel_stage.noise._stack import Stack
from kernel_stage.noise._terms.position import field_distance_arcmin
from kernel_stage.noise._updates import LowRank, Update, shared_updates, spread, updated
from kernel_stage.noise._vetting import plain_pair
from kernel_stage.noise._whitening import Root, inverse_root, square_factor

__all__ = ["Effect", "NoiseTerm", "Observation"]
