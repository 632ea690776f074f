"""The whitened observables of all comparisons, and the whitened signatures of companions."""

from dataclasses import dataclass, replace

import numpy as np

from kernel_stage.base import Array
from kernel_stage.detection._block import ANGLE, FLUX, SEPARATION, Block
from kernel_stage.noise import Comparison, LowRank, Update, updated

_CHUNK, _JOINT_CHUNK = 512, 128  # signatures at a time: few enough to stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Problem:
    """`data` is the paper's y. Data that came from images have a comparison for each block."""

    blocks: tuple[Block, ...]
    updates: tuple[Update, ...]
    data: Array
    comparisons: tuple[Comparison, ...] = ()

    @property
    def only_phases(self) -> bool:
        """Whether the observables are kernel phases."""
        return self.blocks[0].only_phases

    @property
    def bands(self) -> int:
        """How many fluxes a source has."""
        return 1 + max(block.band for block in self.blocks)

    @property
    def no_sources(self) -> Array:
        """An empty array of sources."""
        return np.zeros((0, FLUX + self.bands))

    @property
    def _chunk(self) -> int:
        return max(_CHUNK // len(self.blocks), _JOINT_CHUNK)

    def join(self, parts: list[Array]) -> Array:
        """The jointly white vectors, from each block's own white (..., rows) ones."""
        vectors = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
        return updated(vectors.reshape(-1, vectors.shape[-1]), self.updates).reshape(vectors.shape)

    def whiten_relative(self, changes: list[Array]) -> Array:
        """The same from each comparison's (..., n) relative changes."""
        parts = zip(self.blocks, self.comparisons, changes, strict=True)
        return self.join([b.whiten_relative(own, c.divisor / c.fading) for b, c, own in parts])

    def signature(self, sources: Array) -> Array:
        """The paper's x for (k, s, 2 + bands) sources, as (k, m)."""
        chunks = np.split(sources, range(self._chunk, len(sources), self._chunk))
        return np.concatenate(
            [
                self.join([b.whiten(b.observed(b.visibility(chunk))) for b in self.blocks])
                for chunk in chunks
            ]
        )

    def signature_and_slopes(self, sources: Array) -> tuple[Array, Array]:
        """x as (k, m), and its derivatives as (k, s (2 + bands), m)."""
        count, width = sources.shape[1:]
        parts = []
        for block in self.blocks:
            visibility, slopes = block.visibility_and_slopes(sources)
            changes = block.observed_change(slopes, visibility[:, None])
            whitened = block.whiten(
                np.concatenate([block.observed(visibility)[:, None], changes], 1)
            )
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
        """(2 k, bands, m) signatures per unit flux of faint sources, in single precision.

        Those at the (k, 2) offsets come first, and then those at the opposite ones.
        """
        result = np.empty((2, len(offsets_mas), self.bands, len(self.data)), np.float32)
        pairs = [block.faint_pairs(known) for block in self.blocks]
        for start in range(0, len(offsets_mas), self._chunk):
            chunk = slice(start, start + self._chunk)
            sides = zip(*(pair(offsets_mas[chunk]) for pair in pairs), strict=True)
            for side, parts in zip(result, sides, strict=True):
                for band in range(self.bands):
                    own = [
                        p if b.band == band else 0 * p
                        for p, b in zip(parts, self.blocks, strict=True)
                    ]
                    side[chunk, band] = self.join(own)
        return result.reshape(-1, *result.shape[2:])

    def changes(self, sources: Array, origin: Array) -> Array:
        """(k, m) signatures less that of the `origin`, which single precision suffices for."""
        parts = []
        for block in self.blocks:
            change = block.observed(block.visibility(sources)) - block.observed(
                block.visibility(origin)
            )
            parts.append(
                block.whiten(change.astype(np.float32 if block.only_phases else np.complex64))
            )
        return self.join(parts)

    def residual(self, sources: Array) -> Array:
        """y - x for (s, 2 + bands) sources."""
        return self.data - self.signature(sources[None])[0]

    def with_noise(self, rows: Array) -> "Problem":
        """The problem with more noise, given as (r, m) white vectors."""
        update = LowRank.symmetric(rows)
        return replace(self, updates=(*self.updates, update), data=update(self.data))

    def blind_to(self, sources: Array) -> "Problem":
        """The problem without the directions that fitting these sources uses up."""
        if not len(sources):
            return self
        slopes = self.signature_and_slopes(sources[None])[1][0]
        slopes = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)
        return self.with_noise(1e3 * slopes)
