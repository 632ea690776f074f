"""Whitened kernel phases, and the whitened signatures of companions (paper 2.2.3).

A source is a row (separation in mas, position angle in degrees, flux in each band), where flux is
1/contrast. Arrays of sources have the shape (..., sources, 2 + bands).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kernel_stage.base import Array
from kernel_stage.noise import Update
from kernel_stage.optics import Window, sky_offset_mas

SEPARATION, ANGLE, FLUX = 0, 1, 2
_CHUNK = 512  # signatures at a time: small enough to stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Block:
    """One exposure."""

    frequencies: Array  # (n, 2) cycles per mas, east and north
    operator: Array  # (n, rows): from Fourier phases to the exposure's own whitened kernel phases
    window: Window
    band: int = 0

    @cached_property
    def _single(self) -> Array:
        return self.operator.astype(np.float32)

    def whiten(self, phases: Array) -> Array:
        """(..., n) to (..., rows), in the precision of `phases`."""
        operator = self._single if phases.dtype == np.float32 else self.operator
        return (phases.reshape(-1, phases.shape[-1]) @ operator).reshape(*phases.shape[:-1], -1)

    def turns(self, offsets_mas: Array) -> Array:
        """2 pi u . offset, for (..., 2) offsets."""
        return offsets_mas @ (2 * np.pi * self.frequencies.T).astype(offsets_mas.dtype)

    def visibility(self, sources: Array) -> tuple[Array, Array, Array, Array]:
        """Real and imaginary parts (..., n), and each source's cosine and sine (..., s, n)."""
        angle = self.turns(sky_offset_mas(sources[..., SEPARATION], sources[..., ANGLE]))
        cos, sin = np.cos(angle), np.sin(angle)
        flux = (self.window(sources[..., SEPARATION]) * sources[..., FLUX + self.band])[..., None]
        return 1 + np.sum(flux * cos, axis=-2), -np.sum(flux * sin, axis=-2), cos, sin

    def phases(self, sources: Array) -> Array:
        """The paper's phi_0, with each source dimmed by the window."""
        real, imaginary, _, _ = self.visibility(sources)
        return np.arctan2(imaginary, real)

    def phases_and_slopes(self, sources: Array) -> Array:
        """(k, 1 + 3 s, n): the phases, then their derivatives by each source's three parameters."""
        real, imaginary, cos, sin = self.visibility(sources)
        result = np.empty((len(sources), 1 + 3 * sources.shape[1], real.shape[1]), real.dtype)
        result[:, 0] = np.arctan2(imaginary, real)
        power = real**2 + imaginary**2 + 1e-12
        real, imaginary = (real / power)[:, None], (imaginary / power)[:, None]
        in_phase, quadrature = cos * real - sin * imaginary, -sin * real - cos * imaginary
        separation, angle = sources[..., SEPARATION], sources[..., ANGLE]
        flux, dimming = sources[..., FLUX + self.band, None], self.window(separation)[..., None]
        fading = (self.window(separation + 0.5) - self.window(separation - 0.5))[..., None]
        in_phase *= -flux * dimming
        outward = self.turns(sky_offset_mas(np.ones_like(angle), angle))
        around = self.turns(sky_offset_mas(np.radians(separation), angle + 90))
        result[:, 1::3] = in_phase * outward + flux * fading * quadrature
        result[:, 2::3] = in_phase * around
        result[:, 3::3] = dimming * quadrature
        return result

    def faint_phases(self, offsets_mas: Array, known: Array) -> Array:
        """(k, n) phases per unit flux of a faint source added to the known ones."""
        angle = self.turns(offsets_mas)
        dimming = -self.window(np.hypot(*offsets_mas.T))[:, None]
        if not len(known):
            return dimming * np.sin(angle)
        real, imaginary, _, _ = self.visibility(known.astype(angle.dtype))
        dimming = dimming / (real**2 + imaginary**2 + 1e-12)
        return dimming * (np.sin(angle) * real + np.cos(angle) * imaginary)


@dataclass(frozen=True, eq=False)
class Problem:
    """All exposures together. `data` is the paper's y."""

    blocks: tuple[Block, ...]
    updates: tuple[Update, ...]
    data: Array

    @property
    def bands(self) -> int:
        """How many fluxes a source has."""
        return 1 + max(block.band for block in self.blocks)

    @property
    def no_sources(self) -> Array:
        """An empty array of sources."""
        return np.zeros((0, FLUX + self.bands))

    def join(self, parts: list[Array]) -> Array:
        """The jointly white vectors, from each block's own white (..., rows) ones."""
        vectors = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
        flat = vectors.reshape(-1, vectors.shape[-1])
        for update in self.updates:
            flat = update(flat)
        return flat.reshape(vectors.shape)

    def signature(self, sources: Array) -> Array:
        """The paper's x for (k, s, 2 + bands) sources, as (k, m)."""
        chunks = np.split(sources, range(_CHUNK, len(sources), _CHUNK))
        return np.concatenate(
            [self.join([b.whiten(b.phases(chunk)) for b in self.blocks]) for chunk in chunks]
        )

    def signature_and_slopes(self, sources: Array) -> tuple[Array, Array]:
        """x as (k, m), and its derivatives as (k, s (2 + bands), m)."""
        count, width = sources.shape[1:]
        parts = []
        for block in self.blocks:
            whitened = block.whiten(block.phases_and_slopes(sources))
            if width > FLUX + 1:  # a block knows nothing of the other bands' fluxes
                own = np.arange(count)[:, None] * width + [SEPARATION, ANGLE, FLUX + block.band]
                spread = np.zeros(
                    (len(sources), 1 + count * width, whitened.shape[-1]), whitened.dtype
                )
                spread[:, [0, *(1 + own.ravel())]] = whitened
                whitened = spread
            parts.append(whitened)
        joined = self.join(parts)
        return joined[:, 0], joined[:, 1:]

    def templates(self, offsets_mas: Array, known: Array) -> Array:
        """(k, bands, m) signatures per unit flux of faint sources, in single precision."""
        result = np.empty((len(offsets_mas), self.bands, len(self.data)), np.float32)
        for start in range(0, len(offsets_mas), _CHUNK):
            chunk = offsets_mas[start : start + _CHUNK].astype(np.float32)
            parts = [block.whiten(block.faint_phases(chunk, known)) for block in self.blocks]
            for band in range(self.bands):
                own = [part * (b.band == band) for part, b in zip(parts, self.blocks, strict=True)]
                result[start : start + _CHUNK, band] = self.join(own)
        return result

    def residual(self, sources: Array) -> Array:
        """y - x for (s, 2 + bands) sources."""
        return self.data - self.signature(sources[None])[0]

    def with_noise(self, factor: Array) -> "Problem":
        """The problem with more noise, given as an (m, r) factor of white vectors."""
        update = Update.for_noise(factor)
        return replace(self, updates=(*self.updates, update), data=update(self.data))

    def blind_to(self, sources: Array) -> "Problem":
        """The problem without the directions that fitting these sources uses up."""
        if not len(sources):
            return self
        slopes = self.signature_and_slopes(sources[None])[1][0]
        slopes = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)
        return self.with_noise(1e3 * slopes.T)
