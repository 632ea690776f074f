"""An in-memory data model as the header and planes that its file would have."""

from typing import Any

import numpy as np

from kernel_stage.base import Array
from kernel_stage.reading._jobs import DataModel

_KEYWORDS = {
    "instrument": "INSTRUME:name DETECTOR:detector FILTER:filter PUPIL:pupil CHANNEL:channel",
    "exposure": (
        "EXP_TYPE:type NINTS:nints EFFINTTM:integration_time EXPMID:mid_time "
        "EXPSTART:start_time IS_PSF:psf_reference INTSTART:integration_start "
        "INTEND:integration_end NGROUPS:ngroups EXPRIPAR:prime_parallel"
    ),
    "target": (
        "TARGPROP:proposer_name TARGNAME:catalog_name TARG_RA:ra TARG_DEC:dec TARGTYPE:type "
        "PROP_RA:proposer_ra PROP_DEC:proposer_dec MU_RA:proper_motion_ra "
        "MU_DEC:proper_motion_dec MU_EPOCH:proper_motion_epoch"
    ),
    "observation": (
        "VISIT_ID:visit_id OBS_ID:obs_id PROGRAM:program_number OBSERVTN:observation_number "
        "VISIT:visit_number VISITGRP:visit_group SEQ_ID:sequence_id ACT_ID:activity_id "
        "EXPOSURE:exposure_number BKGDTARG:bkgdtarg"
    ),
    "subarray": "SUBSTRT1:xstart SUBSTRT2:ystart",
    "cal_step": (
        "S_FLAT:flat_field S_WCS:assign_wcs S_RESAMP:resample S_BKDSUB:bkg_subtract "
        "S_OUTLIR:outlier_detection"
    ),
    "photometry": "PHOTMJSR:conversion_megajanskys",
    "pointing": "PA_V3:pa_v3",
    "aperture": "PA_APER:position_angle",
}
_PLANES = ("ERR", "DQ", "VAR_POISSON", "VAR_RNOISE", "VAR_FLAT")


def model_header(model: DataModel) -> dict[str, Any]:
    """The primary and SCI keywords that matter here."""
    meta = model.instance.get("meta", {})
    header = {key.upper(): value for key, value in meta.get("wcsinfo", {}).items()}
    for group, pairs in _KEYWORDS.items():
        for keyword, name in (pair.split(":") for pair in pairs.split()):
            header[keyword] = meta.get(group, {}).get(name)
    header |= {"DATAMODL": type(model).__name__, "BUNIT": meta.get("bunit_data")}
    return {key: value for key, value in header.items() if value is not None}


def model_planes(model: DataModel) -> dict[str, Array]:
    """Its arrays, found without making the model create the absent ones."""
    data = model.instance.get("data")
    if data is None:
        return {}
    planes = {"SCI": np.asarray(data)}
    for name in _PLANES:
        plane = model.instance.get(name.lower())
        if plane is not None and plane.shape in (data.shape, data.shape[-2:]):
            planes[name] = np.asarray(plane)
    return planes
