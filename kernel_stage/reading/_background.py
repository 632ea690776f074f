"""The noise that background subtraction adds, which the pipeline leaves out of its error planes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kernel_stage.base import Array
from kernel_stage.instruments import Pixels
from kernel_stage.reading._pixel_noise import block_around, mean_frame, sky_variances

_SIDE_PX = 256  # measures the sky's variance to a few per cent; more would slow a long cube
_DARKEST = 0.5  # fewer pixels measure it worse; more let a bright star's wings raise it


@dataclass(frozen=True, eq=False)
class BackgroundSubtracted:
    """The same pixels, with the background's variance added to the read noise.

    The file does not say what was subtracted, so that variance is measured: it is what the sky
    shows beyond the stated noise.
    """

    pixels: Pixels

    @property
    def shape(self) -> tuple[int, int, int]:
        """Integrations, rows, columns."""
        return self.pixels.shape

    def read(self, plane: str, frames: slice, rows: slice, columns: slice) -> Array | None:
        """A three-dimensional block of a plane, or None if there is no such plane."""
        block = self.pixels.read(plane, frames, rows, columns)
        if block is None or plane not in ("VAR_RNOISE", "ERR"):
            return block
        raised = np.sqrt(block**2 + self._added) if plane == "ERR" else block + self._added
        return np.where(block > 0, raised, block)  # zero marks a variance that is missing

    def checksum(self) -> str:
        """SHA-256 of the source."""
        return self.pixels.checksum()

    @cached_property
    def _added(self) -> float:
        """To each frame. All had the same image subtracted, so it must not average down."""
        image, variance = mean_frame(self.pixels, *block_around(self.pixels, _SIDE_PX))
        seen, stated = sky_variances(image, variance, _DARKEST)
        return self.shape[0] * (seen - stated) if seen > stated else 0.0
