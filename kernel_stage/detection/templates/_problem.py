"""The whitened observables of all datasets, and the whitened signatures of sources in them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kernel_stage.base import Array
from kernel_stage.detection.templates._block import Block
from kernel_stage.detection.templates._operators import Operator
from kernel_stage.detection.templates._sources import FLUX, MOST_FLUX
from kernel_stage.noise import Comparison, LowRank, Update, updated

_CHUNK, _JOINT_CHUNK = 512, 128  # signatures at a time: few enough to stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Problem:
    """y = x(sources) + noise, where the noise is m independent numbers of unit variance.

    Attributes
    ----------
    blocks, operators
        For each dataset: its baselines, and the whitening of its own errors.
    updates
        What then whitens the errors that the datasets share.
    data
        (m,) the paper's y.
    comparisons
        For each dataset, if the data came from images.
    """

    blocks: tuple[Block, ...]
    operators: tuple[Operator, ...]
    updates: tuple[Update, ...]
    data: Array
    comparisons: tuple[Comparison, ...] = ()

    @property
    def has_amplitudes(self) -> bool:
        """Whether all observables are tested, and not kernel phases alone."""
        return self.operators[0].has_amplitudes

    @property
    def bands(self) -> int:
        """How many fluxes a source has."""
        return 1 + max(block.band for block in self.blocks)

    def most_fluxes(self, first: float) -> Array:
        """(bands,) the most that a source may have, given that of the `first` band.

        Phases alone wrap where a source outshines the primary, so there none may.
        """
        return np.r_[first, np.full(self.bands - 1, MOST_FLUX if self.has_amplitudes else 1.0)]

    @property
    def no_sources(self) -> Array:
        """A (0, 2 + bands) array."""
        return np.zeros((0, FLUX + self.bands))

    def join(self, parts: list[Array]) -> Array:
        """The jointly white (..., m) vectors, from each dataset's separately whitened ones."""
        vectors = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
        return updated(vectors.reshape(-1, vectors.shape[-1]), self.updates).reshape(vectors.shape)

    def apart(self, vector: Array) -> list[Array]:
        """An (m,) white vector, as the part that is mostly each dataset's."""
        return np.split(
            vector, np.cumsum([len(operator) for operator in self.operators[:-1]], dtype=int)
        )

    def whiten_relative(self, changes: list[Array]) -> Array:
        """(k, m) from (k, n) changes of each comparison's residual; or (m,) from (n,) ones."""
        pairs = zip(self.operators, changes, strict=True)
        white = self.join([operator.of_relative(np.atleast_2d(c)) for operator, c in pairs])
        return white.reshape(*changes[0].shape[:-1], -1)

    def signature(self, sources: Array) -> Array:
        """The paper's x: (k, m) for (k, s, 2 + bands) sources, or (m,) for (s, 2 + bands)."""
        if sources.ndim == 2:
            return self.signature(sources[None])[0]
        chunks = np.split(sources, range(self._chunk, len(sources), self._chunk))
        return np.concatenate(
            [self.join([op(op.observed(b.visibility(c))) for b, op in self._pairs]) for c in chunks]
        )

    def residual(self, sources: Array) -> Array:
        """(m,) y - x, for (s, 2 + bands) sources."""
        return self.data - self.signature(sources)

    def signature_and_slopes(self, sources: Array) -> tuple[Array, Array]:
        """For (k, s, 2 + bands) sources: the (k, m) x and its (k, s (2 + bands), m) derivatives."""
        trials, count, width = sources.shape
        parts = []
        for block, operator in self._pairs:
            visibility, slopes = block.visibility_and_slopes(sources)
            changes = operator.linearised(slopes, visibility[:, None])
            observed = np.concatenate([operator.observed(visibility)[:, None], changes], axis=1)
            white = operator(observed.reshape(-1, observed.shape[-1]))
            # A block knows nothing of the other bands' fluxes.
            part = np.zeros((trials, 1 + count * width, len(operator)), white.dtype)
            part[:, np.r_[0, 1 + block.parameters(count, width)]] = np.split(white, trials)
            parts.append(part)
        joined = self.join(parts)
        return joined[:, 0], joined[:, 1:]

    def changes(self, sources: Array, origin: Array) -> Array:
        """(k, m) x(sources) - x(origin), for (k, s, 2 + bands) sources near that one set.

        The difference is taken first, so single precision suffices for the whitening.
        """
        parts = []
        for block, operator in self._pairs:
            there, here = (operator.observed(block.visibility(s)) for s in (sources, origin))
            single = np.complex64 if np.iscomplexobj(here) else np.float32
            parts.append(operator((there - here).astype(single)))
        return self.join(parts)

    def templates(self, offsets_mas: Array, known: Array) -> Array:
        """(2 k, bands, m) signatures per unit flux of a faint source beside the `known` ones.

        Those at the (k, 2) offsets come first, and then those at the opposite ones. They are in
        single precision.
        """
        result = np.empty((2, len(offsets_mas), self.bands, len(self.data)), np.float32)
        for start in range(0, len(offsets_mas), self._chunk):
            chunk = slice(start, start + self._chunk)
            pairs = list(self._faint(offsets_mas[chunk].astype(np.float32), known))
            for side, band in np.ndindex(2, self.bands):
                seen = zip(pairs, self.blocks, strict=True)
                parts = [pair[side] if b.band == band else 0 * pair[side] for pair, b in seen]
                result[side, chunk, band] = self.join(parts)
        return result.reshape(-1, *result.shape[2:])

    def with_noise(self, rows: Array) -> "Problem":
        """The problem with more noise, of the covariance `rows.T @ rows` for (r, m) rows."""
        update = LowRank.symmetric(rows)
        return replace(self, updates=(*self.updates, update), data=update(self.data))

    def blind_to(self, sources: Array) -> "Problem":
        """The problem without the directions that fitting these sources uses up."""
        if not len(sources):
            return self
        slopes = self.signature_and_slopes(sources[None])[1][0]
        slopes = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)
        return self.with_noise(1e3 * slopes)

    def _faint(self, offsets_mas: Array, known: Array) -> Iterator[tuple[Array, ...]]:
        """Each dataset's templates at the offsets, and at their opposites."""
        for block, operator in self._pairs:
            fringes = block.fringes(offsets_mas)
            if not len(known):
                yield operator.of_opposites(fringes)
                continue
            primary, visibility = (
                values.astype(np.complex64)
                for values in (block.primary(known), block.visibility(known))
            )
            sides = fringes * primary, fringes.conj() * primary
            yield tuple(operator(operator.linearised(side, visibility)) for side in sides)

    @property
    def _pairs(self) -> Iterator[tuple[Block, Operator]]:
        return zip(self.blocks, self.operators, strict=True)

    @property
    def _chunk(self) -> int:
        return max(_CHUNK // len(self.blocks), _JOINT_CHUNK)
