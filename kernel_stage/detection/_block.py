"""The visibility of a star with companions, and what one comparison observes of it (paper 2.2.3).

A source is a row (separation in mas, position angle in degrees, flux in each band), where flux is
1/contrast. Arrays of sources have the shape (..., sources, 2 + bands).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kernel_stage.base import Array
from kernel_stage.detection._operators import OnPhases, OnVisibilities
from kernel_stage.optics import Gain, sky_offset_mas, waves

SEPARATION, ANGLE, FLUX = 0, 1, 2
LINEAR_BEYOND = 2.2  # lambda/D: further out a companion does not move the centre of the frame
_STEP = 1e-6


def offsets_of(sources: Array) -> Array:
    """(..., 2) east and north."""
    return sky_offset_mas(sources[..., SEPARATION], sources[..., ANGLE])


def _phase_gain(visibility: Array) -> Array:
    """One over the visibility, but finite at its nulls."""
    return visibility.conj() / (np.abs(visibility) ** 2 + 1e-12)


def beside(known: Array, sources: Array) -> Array:
    """(k, s + 1, 2 + bands): the s known sources and then each of the k, in their precision."""
    known = np.broadcast_to(known.astype(sources.dtype), (len(sources), *known.shape))
    return np.concatenate([known, sources[:, None]], axis=1)


@dataclass(frozen=True, eq=False)
class Block:
    """One comparison of a target with its reference.

    `operator` leads to its own whitened observables: from the Fourier phases if it has
    `only_phases`, and else from the visibility less 1.
    """

    frequencies: Array  # (n, 2) cycles per mas, east and north
    operator: OnPhases | OnVisibilities
    gain: Gain
    band: int = 0
    only_phases: bool = True

    @cached_property
    def resolution_mas(self) -> float:
        """About lambda/D."""
        return 1 / float(np.hypot(*self.frequencies.T).max())

    def whiten(self, values: Array) -> Array:
        """(..., n) phases or complex changes to (..., rows), in their own precision."""
        return self.operator(values.reshape(-1, values.shape[-1])).reshape(*values.shape[:-1], -1)

    def whiten_relative(self, changes: Array, unit: Array) -> Array:
        """The same for changes that are shares of the visibility `unit`."""
        return self.whiten(changes.imag if self.only_phases else changes * unit)

    def fringes(self, offsets_mas: Array) -> Array:
        """(..., n) visibilities of unit sources at (..., 2) offsets, through the window."""
        return self.gain(offsets_mas) * waves(offsets_mas, self.frequencies)

    def visibility(self, sources: Array) -> Array:
        """(..., n), over a single star's, in the frame of `centre`."""
        fluxes = sources[..., FLUX + self.band, None]
        return self.framing(sources) * (1 + np.sum(fluxes * self.fringes(offsets_of(sources)), -2))

    def centre(self, sources: Array) -> Array:
        """(..., 3): the frame's origin from the primary, and the logarithm of its unit of flux.

        The frame is free, so any would do. In this one, which merges an unresolved pair as the
        data's does, what is left of the freedom is small enough to be linear.
        Kernel phases need none.
        """
        closeness = np.exp(-((sources[..., SEPARATION] / self.resolution_mas) ** 2))
        merged = (closeness * sources[..., FLUX + self.band] * (not self.only_phases))[..., None]
        total = 1 + merged.sum(axis=-2)
        return np.concatenate([np.sum(merged * offsets_of(sources), -2) / total, np.log(total)], -1)

    def observed(self, visibility: Array) -> Array:
        """What `whiten` takes: the paper's phi_0, or the visibility less a single star's."""
        return np.angle(visibility) if self.only_phases else visibility - 1

    def observed_change(self, changes: Array, visibility: Array) -> Array:
        """The same for small changes of that visibility."""
        if not self.only_phases:
            return changes
        return (changes * _phase_gain(visibility)).imag

    def visibility_and_slopes(self, sources: Array) -> tuple[Array, Array]:
        """(k, n), and its (k, 3 s, n) derivatives by each source's three parameters."""
        offsets, fluxes = offsets_of(sources), sources[..., FLUX + self.band, None]
        framing = self.framing(sources)
        plain = waves(offsets, self.frequencies) * framing[:, None]
        fringes = self.gain(offsets) * plain
        visibility = framing + np.sum(fluxes * fringes, axis=1)
        separation, angle = sources[..., SEPARATION], sources[..., ANGLE]
        outward = sky_offset_mas(np.ones_like(angle), angle)
        moves = np.stack([outward, sky_offset_mas(np.radians(separation), angle + 90)], axis=-2)
        slopes = np.empty((*sources.shape[:2], 3, len(self.frequencies)), visibility.dtype)
        slopes[:, :, :FLUX] = self.gain.slopes(offsets, moves) * plain[:, :, None]
        slopes[:, :, :FLUX] -= 1j * self._turns(moves) * fringes[:, :, None]
        slopes[:, :, :FLUX] *= fluxes[..., None]
        slopes[:, :, FLUX] = fringes
        slopes = slopes.reshape(len(sources), -1, len(self.frequencies))
        if not self.only_phases:
            moved = self._centre_slopes(sources)
            slopes += visibility[:, None] * (1j * self._turns(moved[..., :2]) - moved[..., 2:])
        return visibility, slopes

    def faint(self, offsets_mas: Array, known: Array, shape: Array | float = 1.0) -> Array:
        """(k, rows) per unit flux of faint sources beside the known ones."""
        known = known.astype(offsets_mas.dtype)
        changes = self.fringes(offsets_mas) * (shape * self.framing(known))
        return self.whiten(self.observed_change(changes, self.visibility(known)))

    def faint_pairs(self, known: Array) -> Callable[[Array], tuple[Array, Array]]:
        """The same in single precision, at offsets and their opposites, for half the work."""
        gain = None
        if len(known) and self.only_phases:
            gain = _phase_gain(self.visibility(known))
        elif len(known):
            gain = self.framing(known)
        both = self.operator.pairs(gain)
        return lambda offsets_mas: both(self.fringes(offsets_mas.astype(np.float32)))

    def _turns(self, offsets_mas: Array) -> Array:
        return offsets_mas @ (2 * np.pi * self.frequencies.T).astype(offsets_mas.dtype)

    def framing(self, sources: Array) -> Array:
        """(..., n): takes visibilities about the primary, in its flux, to that frame."""
        if self.only_phases:
            return np.ones((*sources.shape[:-2], 1), np.result_type(sources, np.complex64))
        centre = self.centre(sources)
        return waves(-centre[..., :2], self.frequencies) * np.exp(-centre[..., 2:])

    def _centre_slopes(self, sources: Array) -> Array:
        """(k, 3 s, 3), by differences: it is three numbers, and cheap."""
        count, width = sources.shape[1:]
        own = np.arange(count)[:, None] * width + [SEPARATION, ANGLE, FLUX + self.band]
        steps = _STEP * np.eye(count * width)[own.ravel()].reshape(-1, count, width)
        after, before = (self.centre(sources[:, None] + sign * steps) for sign in (1, -1))
        return ((after - before) / (2 * _STEP)).astype(sources.dtype)
