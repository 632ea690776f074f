"""Finding the target in a frame, and the frame's geometry there.

`locate` chooses the target among the stars that `Field` finds by matching the model star.
`geometry_at` then gives the maps from pixels to the sky and the pupil. The robust image statistics
that the search needs serve the later rooms too.
"""

from kernel_stage.extraction.finding._find import Field, find_stars, star_sharpness
from kernel_stage.extraction.finding._geometry import geometry_at, nominal_geometry
from kernel_stage.extraction.finding._locate import locate
from kernel_stage.extraction.finding._robust import (
    MAD_TO_SIGMA,
    MEDIAN_CHI2,
    fill_nearest,
    find_spikes,
    finite_median,
    median,
    median_3x3,
    neighbour_median,
    pixel_scatter,
    robust_sigma,
    vertex,
)
