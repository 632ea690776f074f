"""From an exposure to a clean stamp, its visibilities and their Jacobian."""

from kernel_stage.extraction._find import find_stars
from kernel_stage.extraction._geometry import nominal_geometry
from kernel_stage.extraction._jacobian import Jacobian
from kernel_stage.extraction._library_star import library_stars
from kernel_stage.extraction._neighbours import Surroundings, without_neighbours
from kernel_stage.extraction._sampling import folded_shares, sampling_verdict, spread_dithers_px
from kernel_stage.extraction._setup import Setup, choose_setup
from kernel_stage.extraction._stamp import FULL_WINDOW, Stamp, make_stamp, widest_window_mas
from kernel_stage.extraction._visibilities import View, Visibilities, extract
from kernel_stage.extraction._visits import Visit

__all__: list[str] = []
