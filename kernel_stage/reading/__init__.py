"""Files, data models, associations and KPFITS into exposures."""

from kernel_stage.reading._associate import build_association
from kernel_stage.reading._association import is_association, read_association
from kernel_stage.reading._containers import jobs_in
from kernel_stage.reading._duplicates import Fingerprint, duplicate_notice, duplicates
from kernel_stage.reading._earlier import earlier_calibrators
from kernel_stage.reading._exposures import described_exposure, read_exposure
from kernel_stage.reading._fits import FitsFile, file_checksum
from kernel_stage.reading._jobs import DataModel, Input, Inputs, Job, as_list, expand_paths
from kernel_stage.reading._kpfits_read import KernelPhases, is_kpfits, read_kpfits
from kernel_stage.reading._level import is_set
from kernel_stage.reading._same_star import Sameness, plain_name, sameness
from kernel_stage.reading._sift import exposures_in, header_of, is_auxiliary, name_of, sift
from kernel_stage.reading._wcs import sky_function

__all__: list[str] = []
