"""A smooth change of the image's brightness across the stamp.

Flight exposures of one star show it. The flat's errors are not all from pixel to pixel, and an old
image's glow is smooth too.
"""

import numpy as np

from kernel_stage.noise._budget import ALL, Budget, Change
from kernel_stage.noise._context import Context

_PER_RESOLUTION = 5e-4  # of the light, for each lambda/D from the star, until the data show more
_CURVED_OVER = 6.0  # lambda/D


def envelope(context: Context) -> Budget:
    """Slopes and bends of the model star. The target carries the whole difference."""
    if context.is_calibrator:
        return []
    stamp = context.stamp
    resolution_px = stamp.exposure.instrument.resolution_mas / stamp.geometry.pixel_mas
    x, y = (axis / resolution_px for axis in np.meshgrid(*stamp.offsets_px))
    shapes = np.array([x, y, *(bend / _CURVED_OVER for bend in (x * x, x * y, y * y))])
    factor = context.of_visibilities(context.view.roughly(shapes * stamp.fit.star))
    return [Change(factor, gauge=True, weight=_PER_RESOLUTION, only=ALL)]
