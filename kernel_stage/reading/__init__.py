"""Files, data models, associations and KPFITS into exposures."""

from kernel_stage.reading._associate import build_association
from kernel_stage.reading._association import is_association, read_association
from kernel_stage.reading._containers import jobs_in
from kernel_stage.reading._duplicates import Fingerprint, duplicate_notice, duplicates
from kernel_stage.reading._earlier import earlier_calibrators
from kernel_stage.reading._exposures import described_exposure, read_exposure
from kernel_stage.reading._fits import FitsFile, file_checksum
from kernel_stage.reading._footprint import (
    WELL_POINTED_MAS,
    Aim,
    apart_mas,
    by_target,
    direction,
    is_on_frame,
    local_matrix,
    not_held,
    off_target,
    off_target_notice,
    pixel_of,
    place_of,
)
from kernel_stage.reading._jobs import DataModel, Input, Inputs, Job, as_list, expand_paths
from kernel_stage.reading._kpfits_read import KernelPhases, is_kpfits, read_kpfits
from kernel_stage.reading._level import is_set
from kernel_stage.reading._psf_library import PsfLibrary, split_libraries
from kernel_stage.reading._same_star import (
    ONE_EPOCH_DAYS,
    ONE_VISIT_DAYS,
    Sameness,
    plain_name,
    sameness,
)
from kernel_stage.reading._sift import (
    exposures_among,
    header_of,
    is_archive_table,
    is_auxiliary,
    name_of,
    sift,
)
from kernel_stage.reading._wcs import sky_function

__all__: list[str] = []
