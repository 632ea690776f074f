"""The record of the window, pupil, baselines and kernel that all exposures of one mode share."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kernel_stage.base import RAD_PER_MAS, Array, Notice
from kernel_stage.extraction.setup._pupil_fit import PupilFit
from kernel_stage.extraction.setup._visits import Visit
from kernel_stage.instruments import Instrument
from kernel_stage.optics import (
    WINDOW_REACH,
    Cache,
    DriftResponse,
    Grid,
    KernelModel,
    Pupil,
    Window,
    WindowedStar,
    drift_response,
    kernel_model,
    windowed_star,
)

_ANCHOR_STEP_M = 0.05  # a wheel repeats to a centimetre, so one anchor serves a programme


@dataclass(frozen=True, eq=False)
class Setup:
    """How one mode is reduced.

    Attributes
    ----------
    instrument : Instrument
        The mode, as the first science exposure has it.
    window : Window
        Multiplies every stamp before its transform.
    grid : Grid
        The lattice of the pupil's cells.
    pupil_fit : PupilFit
        The pupil, with its mask's offset and its turn.
    pupil_is_targets : bool
        Whether the target's stamps were chosen for that fit, and not the calibrators'.
    baselines_m : (n, 2) array
        All the baselines that are measured.
    in_use : (N,) bool array
        Which of the N baselines of the pupil's whole model those are.
    model : KernelModel
        The pupil's model on only the baselines that the kernel phases use.
    in_kernel : (n,) bool array
        Which of `baselines_m` are the model's.
    science, calibrators : tuple of Visit
        The stamps, with their weights on the n baselines.
    cache : Cache
        Keeps the optical models.
    notices : tuple of Notice
        Warnings of a narrowed window, of exposures left out, and of lost baselines.
    """

    instrument: Instrument
    window: Window
    grid: Grid
    pupil_fit: PupilFit
    pupil_is_targets: bool
    baselines_m: Array
    in_use: Array
    model: KernelModel
    in_kernel: Array
    science: tuple[Visit, ...]
    calibrators: tuple[Visit, ...]
    cache: Cache
    notices: tuple[Notice, ...]

    @property
    def reach_mas(self) -> float:
        """The widest separation that the window and the lattice of cells both pass."""
        repeat_mas = self.instrument.band.mean_m / self.grid.pitch_m / RAD_PER_MAS
        return min(WINDOW_REACH * self.window.radius_mas, 0.45 * repeat_mas)

    @property
    def key(self) -> Hashable:
        """A cache key, which is equal for setups that measure one stamp alike."""
        fit, choices = self.pupil_fit, (self.in_use.tobytes(), self.in_kernel.tobytes())
        optics = fit.pupil, fit.turn_deg
        return self.instrument.mode, self.window, self.grid, optics, choices

    @cached_property
    def kernel(self) -> Array:
        """(p, n) the paper's K, from Fourier phases to kernel phases; zero outside `in_kernel`."""
        kernel = np.zeros((len(self.model.kernel), len(self.baselines_m)))
        kernel[:, self.in_kernel] = self.model.kernel
        return kernel

    @cached_property
    def drift(self) -> DriftResponse:
        """The response of the n visibilities to a change of wavefront."""
        mode = self.instrument
        optics = (self._anchor, self.grid, mode.band, self.window)
        kinds = (mode.wavefront_nm, mode.stability.segment_share)
        shift_m = np.subtract(self.pupil_fit.pupil.mask_offset_m, self._anchor.mask_offset_m)
        response = drift_response(*optics, *kinds, self.cache)
        return response.keeping(self._of_anchor).with_mask_moved(shift_m)

    @cached_property
    def star(self) -> WindowedStar:
        """The response of the n visibilities to a change of place, blur or colour."""
        optics = (self._anchor, self.grid, self.instrument.band, self.window)
        return windowed_star(*optics, self.cache).keeping(self._of_anchor)

    @property
    def _anchor(self) -> Pupil:
        return anchor_pupil(self.pupil_fit.pupil, self.instrument.pupil)

    @cached_property
    def _of_anchor(self) -> Array:
        return baselines_among(kernel_model(self._anchor, self.grid, self.cache), self.baselines_m)


def anchor_pupil(pupil: Pupil, nominal: Pupil) -> Pupil:
    """The pupil for which the errors' modes are built: `pupil` with its mask's offset rounded.

    The modes take seconds to build, and change little with the mask's place. So the offset from the
    plugin's `nominal` pupil is rounded, and `Setup.drift` corrects the first order for the rest.
    """
    steps = np.rint(np.subtract(pupil.mask_offset_m, nominal.mask_offset_m) / _ANCHOR_STEP_M)
    x_m, y_m = map(float, nominal.mask_offset_m + _ANCHOR_STEP_M * steps)
    return replace(pupil, mask_offset_m=(x_m, y_m))


def baselines_among(model: KernelModel, baselines_m: Array) -> Array:
    """The mask of the model's baselines that are among the (n, 2) `baselines_m`.

    All models of a grid list their baselines in one order, so the mask keeps that order.
    """
    listed, wanted = (np.round(some @ [1, 1j], 6) for some in (model.baselines_m, baselines_m))
    return np.isin(listed, wanted)
