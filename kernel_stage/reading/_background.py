"""What background subtraction does to the error planes and the flags."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kernel_stage.base import Array
from kernel_stage.instruments import JUMP_DET, Pixels
from kernel_stage.reading._pixel_noise import block_around, mean_frame, sky_variances

_SIDE_PX = 256  # measures the sky's variance to a few per cent; more would slow a long cube
_DARKEST = 0.5  # fewer pixels measure it worse; more let a bright star's wings raise it
_CUT_RAMP = (
    1.25  # times the usual read variance: above the pixels' scatter; a cut in mid ramp gives 4
)


@dataclass(frozen=True, eq=False)
class BackgroundSubtracted:
    """The same pixels, with the background's variance added to the read noise.

    The file does not say what was subtracted, so that variance is measured: it is what the sky
    shows beyond the stated noise. The pipeline also copies the backgrounds' JUMP_DET flags. A ramp
    that was itself cut has more read noise, so the flag is kept only where VAR_RNOISE shows that.
    """

    pixels: Pixels

    @property
    def shape(self) -> tuple[int, int, int]:
        """Integrations, rows, columns."""
        return self.pixels.shape

    def read(self, plane: str, frames: slice, rows: slice, columns: slice) -> Array | None:
        """A three-dimensional block of a plane, or None if there is no such plane."""
        block = self.pixels.read(plane, frames, rows, columns)
        if block is not None and plane == "DQ":
            return self._own_flags(block.astype(np.uint32), (frames, rows, columns))
        if block is None or plane not in ("VAR_RNOISE", "ERR"):
            return block
        raised = np.sqrt(block**2 + self._added) if plane == "ERR" else block + self._added
        return np.where(block > 0, raised, block)  # zero marks a variance that is missing

    def checksum(self) -> str:
        """SHA-256 of the source."""
        return self.pixels.checksum()

    def _own_flags(self, flags: Array, block: tuple[slice, slice, slice]) -> Array:
        read = self.pixels.read("VAR_RNOISE", *block) if (flags & JUMP_DET).any() else None
        if read is None or not (read > 0).any():
            return flags
        is_whole = (read > 0) & (read < _CUT_RAMP * np.median(read[read > 0]))
        return np.where(is_whole, flags & ~np.uint32(JUMP_DET), flags)

    @cached_property
    def _added(self) -> float:
        """To each frame. All had the same image subtracted, so it must not average down."""
        image, variance = mean_frame(self.pixels, *block_around(self.pixels, _SIDE_PX))
        seen, stated = sky_variances(image, variance, _DARKEST)
        return self.shape[0] * (seen - stated) if seen > stated else 0.0
