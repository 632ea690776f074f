"""Rate files, and the small reference files with which the real Image2Pipeline runs offline."""

from types import SimpleNamespace

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.modeling import models
from jwst.assign_wcs import AssignWcsStep
from stdatamodels.jwst import datamodels

from kernel_stage.instruments import find_instrument
from kernel_stage.simulation import Companion
from tests.support import simulated

V2_ARCSEC, V3_ARCSEC = -290.0, -697.0


def _described(model, kind):
    model.meta.instrument.name, model.meta.reftype = "NIRISS", kind
    model.meta.author = model.meta.description = model.meta.pedigree = "DUMMY"
    model.meta.useafter, model.meta.pedigree = "2020-01-01T00:00:00", "GROUND"
    return model


def _references(folder):
    detector = find_instrument("NIRISS").detector
    # Written from the telescope's conventions: +y is V3I_YANG from V3 towards V2; +x is near -V2.
    sin, cos = np.sin(np.radians(detector.angle_deg)), np.cos(np.radians(detector.angle_deg))
    matrix = np.array([[-cos, sin], [sin, cos]]) * detector.pixel_mas / 1000
    transform = (models.Shift(-40) & models.Shift(-40)) | models.AffineTransformation2D(matrix)
    transform |= models.Shift(V2_ARCSEC) & models.Shift(V3_ARCSEC)
    distortion = datamodels.DistortionModel(
        model=transform, input_units=units.pix, output_units=units.arcsec
    )
    flat = datamodels.FlatModel(data=np.ones((80, 80), "f4"), err=np.full((80, 80), 1e-4, "f4"))
    flat.dq = np.zeros((80, 80), "u4")
    flat.meta.subarray = {"name": "GENERIC", "xstart": 1, "ystart": 1, "xsize": 80, "ysize": 80}
    columns = [("filter", "S12"), ("pupil", "S12"), ("photmjsr", "f4"), ("uncertainty", "f4")]
    photom = datamodels.NisImgPhotomModel(
        phot_table=np.array([("F480M", "CLEARP", 2.5, 0)], columns)
    )
    photom.meta.photometry.pixelarea_steradians = 1.01e-13
    photom.meta.photometry.pixelarea_arcsecsq = 4.3e-3
    paths = {
        kind: str(_described(model, kind).save(folder / f"{kind}.{ending}"))
        for kind, model, ending in (
            ("distortion", distortion, "asdf"),
            ("flat", flat, "fits"),
            ("photom", photom, "fits"),
        )
    }
    kinds = {
        "assign_wcs": AssignWcsStep.reference_file_types,
        "flat_field": ("flat", "fflat", "sflat", "dflat"),
        "photom": ("photom", "area"),
    }
    steps = {
        step: {f"override_{k}": paths.get(k, "N/A") for k in names} for step, names in kinds.items()
    }
    return steps | {"bkg_subtract": {"skip": True}, "resample": {"skip": True}}


def _as_rate(exposure, path):
    with fits.open(exposure.write(path), mode="update") as hdus:
        del hdus[0].header["S_WCS"], hdus[0].header["S_FLAT"], hdus["VAR_FLAT"]
        hdus[0].header.update(SUBARRAY="SUB80", TSOVISIT=False)
        hdus["SCI"].header.update(V2_REF=V2_ARCSEC, V3_REF=V3_ARCSEC, VA_SCALE=1.0)
        for key in ("CD1_1", "CD1_2", "CD2_1", "CD2_2"):
            del hdus["SCI"].header[key]
    return path


@pytest.fixture(scope="session")
def rates(tmp_path_factory):
    """A binary and its calibrator as rate and rateints files, and the steps' parameters."""
    folder, truth = tmp_path_factory.mktemp("rates"), Companion(280, 140, 60)
    paths = {}
    for kind in ("rate", "rateints"):
        made = simulated(
            photons=1e8, companions=(truth,), roll_deg=63, cube=kind != "rate", integrations=3
        )
        paths[kind] = [
            _as_rate(exposure, folder / f"{name}_{kind}.fits")
            for name, exposure in (("star", made.target), ("psf", made.calibrators[0]))
        ]
    return SimpleNamespace(truth=truth, steps=_references(folder), **paths)


@pytest.fixture(autouse=True)
def _no_crds(monkeypatch):
    monkeypatch.setenv("STPIPE_DISABLE_CRDS_STEPPARS", "true")
    monkeypatch.setattr("stpipe.crds_client.get_context_used", lambda observatory: "none")
