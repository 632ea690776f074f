"""The error budget, calibration and whitening: from a mode's stamps to whitened comparisons.

Its rooms, each of which uses only those before it: `algebra`, `variances`, `terms`, `reference`,
`comparison` and `library`. A plugin's own term takes an `Observation` and returns `Effect`s.
"""

from kernel_stage.instruments import Effect, NoiseTerm, Observation
from kernel_stage.noise._errors import (
    ALL,
    KERNEL_PHASES,
    Budget,
    Change,
    Speckle,
    divided,
    weighted,
)
from kernel_stage.noise._term import SIGNATURE, Term, at_least_stated
from kernel_stage.noise.algebra._probing import seen_by
from kernel_stage.noise.algebra._updates import LowRank, Update, shared_updates, spread, updated
from kernel_stage.noise.algebra._whitening import Root, inverse_root, square_factor
from kernel_stage.noise.comparison._compare import compare
from kernel_stage.noise.comparison._comparison import Comparison, Sky
from kernel_stage.noise.comparison._joint import whiten_together
from kernel_stage.noise.comparison._kernel_phases import (
    KernelPhaseData,
    kernel_phase_data,
    unlifted_share,
)
from kernel_stage.noise.library._calibration import calibrated
from kernel_stage.noise.library._library import Library, Yardstick
from kernel_stage.noise.reference._dataset import Calibration, Dataset
from kernel_stage.noise.reference._latents import MOST_LATENT, latent_offsets_px, with_latents
from kernel_stage.noise.reference._measurement import Measurement, measure, random_kernel_covariance
from kernel_stage.noise.reference._stack import Stack, measure_visit
from kernel_stage.noise.terms._context import Mode
from kernel_stage.noise.terms.field import field_distance_arcmin
from kernel_stage.noise.terms.frame import Frame, free_directions
from kernel_stage.noise.variances._likelihood import Block as VarianceBlock
from kernel_stage.noise.variances._likelihood import maximise
from kernel_stage.noise.variances._variances import Variances

__all__ = ["Effect", "NoiseTerm", "Observation"]
