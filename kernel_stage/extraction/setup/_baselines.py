"""Which baselines are measured, and which of those the kernel uses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kernel_stage.base import RAD_PER_MAS, Array, KernelPhaseError, Notice
from kernel_stage.extraction.cleaning import Stamp
from kernel_stage.extraction.setup._sampling import MIN_KERNELS
from kernel_stage.extraction.setup._visits import Visit
from kernel_stage.instruments import Instrument
from kernel_stage.optics import KernelModel, Window

_MIN_SIGNAL_TO_NOISE = 3.0  # below it a phase is not Gaussian


@dataclass(frozen=True, eq=False)
class BaselineChoice:
    """The baselines that were kept, among the N of the pupil's whole model.

    Attributes
    ----------
    in_use : (N,) bool array
        The n that are measured.
    in_kernel : (n,) bool array
        Those of them whose phases are Gaussian.
    model : KernelModel
        The pupil's model on the latter.
    notices : list of Notice
        Warnings of aliased and of faint baselines.
    """

    in_use: Array
    in_kernel: Array
    model: KernelModel
    notices: list[Notice]


def choose_baselines(
    instrument: Instrument,
    targets: list[Visit],
    library: list[Visit],
    whole: KernelModel,
    in_anchor: Array,
    window: Window,
    only_phases: bool,
) -> BaselineChoice:
    """Drop the baselines that any visit aliases, and keep the faint ones out of the kernel.

    Parameters
    ----------
    instrument : Instrument
        The mode.
    targets, library : list of Visit
        Of the target and of its calibrators, on the N baselines of `whole`.
    whole : KernelModel
        The fitted pupil's model.
    in_anchor : (N,) bool array
        The baselines that the errors' modes are built for: see `anchor_pupil`.
    window : Window
        It sets the noise.
    only_phases : bool
        Whether kernel phases are the only observables. Faint baselines are then not measured.

    Raises
    ------
    KernelPhaseError
        If too few kernel phases are left.
    """
    aliased = np.any([visit.aliased for visit in targets + library], axis=0)
    usable = ~aliased & in_anchor
    blur = diffused(instrument, whole)
    # If faint calibrators leave no kernel, and other observables remain, the targets alone decide.
    for visits in (targets + library, targets + library * only_phases):
        each = [faint_baselines(v.stamps, whole, window, v.noise / blur) for v in visits]
        faint = np.any(each, axis=0) & ~aliased
        if (model := whole.keeping(usable & ~faint)).has_kernels(MIN_KERNELS):
            break
    else:
        raise _too_faint(visits, window)
    in_use = usable & ~(faint & only_phases)
    notices = _loss_notices(instrument, targets, aliased, faint)
    return BaselineChoice(in_use, ~faint[in_use], model, notices)


def diffused(instrument: Instrument, model: KernelModel) -> Array:
    """(n,) what the detector's charge diffusion leaves of each baseline's amplitude."""
    cycles_per_mas = model.baselines_m * RAD_PER_MAS / instrument.band.mean_m
    cycles = instrument.detector.diffusion_mas * cycles_per_mas
    return np.exp(-2 * np.pi**2 * np.sum(cycles**2, axis=1))


def signal_to_noise(stamp: Stamp, window: Window) -> float:
    """The star's flux over the standard deviation of one part of its windowed transform."""
    return stamp.fit.flux / stamp.visibility_noise(window)


def faint_baselines(
    stamps: Sequence[Stamp], model: KernelModel, window: Window, noise: Array | float = 1.0
) -> Array:
    """The (n,) mask of the model's baselines that are too faint for a Gaussian phase.

    The test is on the expected amplitude, because a cut on the measured one would bias the noise.
    That amplitude is the baseline's redundancy over the zero baseline's, times the pixel's
    transfer.

    Parameters
    ----------
    stamps : sequence of Stamp
        One visit's, whose signal-to-noise ratios add in quadrature.
    model : KernelModel
        The pupil's.
    window : Window
        It sets the noise.
    noise : (n,) array or float
        A further factor on each baseline's ratio of noise to signal.
    """
    first = stamps[0]
    frequencies = first.geometry.frequencies_px(model.baselines_m, first.model.band.mean_m)
    amplitude = np.prod(np.sinc(frequencies), axis=1) * model.redundancy
    strength = np.linalg.norm([signal_to_noise(stamp, window) for stamp in stamps])
    return (
        np.abs(amplitude) * strength / np.sum(model.transmission**2) < _MIN_SIGNAL_TO_NOISE * noise
    )


def _loss_notices(
    mode: Instrument, visits: list[Visit], aliased: Array, faint: Array
) -> list[Notice]:
    notices = []
    if aliased.any() or not mode.fully_sampled:
        message = f"{mode.mode} is undersampled."
        if aliased.any():
            message += f" {aliased.sum()} of {len(aliased)} baselines are aliased and were dropped."
        if not mode.fully_sampled and len(visits[0].stamps) > 1:
            raised = np.median(visits[0].noise[~aliased])
            message += f" Undoing the aliasing with dithers raises the noise {raised:.1f} times."
        elif not aliased.any():
            message += " The aliased light is too faint to matter."
        notices.append(Notice("undersampled", message))
    if faint.mean() > 0.02:
        message = f"{faint.sum()} of {len(faint)} baselines in {mode.mode} are too faint for a"
        notices.append(
            Notice("faint-baselines", f"{message} Gaussian phase. The kernel leaves them out.")
        )
    return notices


def _too_faint(visits: list[Visit], window: Window) -> KernelPhaseError:
    stamps = [stamp for visit in visits for stamp in visit.stamps]
    return min(stamps, key=lambda stamp: signal_to_noise(stamp, window)).exposure.error(
        "the star is too faint for its Fourier phases to be measured. Use a deeper exposure."
    )
