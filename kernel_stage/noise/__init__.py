"""The error budget, calibration and whitening: from a mode's stamps to whitened comparisons.

Its rooms, each of which uses only those before it:

    algebra     from errors to covariances and whitening matrices
    variances   the one fit of every term's variance
    terms       the physics, one module for each effect
    reference   measured exposures, their sums, and the single star that a target is compared with
    comparison  the target over that reference, less the sources found, with its errors
    library     the weights of several calibrators

A plugin's own term takes an `Observation` and returns `Effect`s.
"""

from kernel_stage.instruments import Effect, NoiseTerm, Observation
from kernel_stage.noise._errors import (
    ALL,
    KERNEL_PHASES,
    Budget,
    Change,
    Diagonal,
    PixelError,
    divided,
    merged,
    of_form,
    stacked,
    weighted,
)
from kernel_stage.noise._term import SIGNATURE, Prior, Term, at_least_stated
from kernel_stage.noise.algebra._covariance import whole_covariance
from kernel_stage.noise.algebra._probing import seen_by
from kernel_stage.noise.algebra._updates import LowRank, Update, shared_updates, spread, updated
from kernel_stage.noise.algebra._whitening import Root, inverse_root, square_factor
from kernel_stage.noise.comparison._compare import compare
from kernel_stage.noise.comparison._comparison import Comparison
from kernel_stage.noise.comparison._joint import whiten_together
from kernel_stage.noise.comparison._kernel_phases import (
    KernelPhaseData,
    kernel_only_share,
    kernel_phase_data,
)
from kernel_stage.noise.comparison._observables import trusted_observables
from kernel_stage.noise.comparison._sky import Sky
from kernel_stage.noise.library._calibration import calibrated
from kernel_stage.noise.library._library import Correction, Library, Yardstick
from kernel_stage.noise.reference._dataset import Calibration, Dataset, Nuisance
from kernel_stage.noise.reference._measurement import Measurement, measure, random_kernel_covariance
from kernel_stage.noise.reference._stack import Stack, measure_visit
from kernel_stage.noise.terms._context import Context, Mode
from kernel_stage.noise.terms.field import field_distance_arcmin
from kernel_stage.noise.terms.registration import (
    fit_attenuation,
    free_flux_and_blur,
    register,
    round_blur,
)
from kernel_stage.noise.variances._likelihood import VarianceBlock, maximise
from kernel_stage.noise.variances._variances import Variances

__all__ = ["Effect", "NoiseTerm", "Observation"]
