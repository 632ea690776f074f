"""Any input of the Step as jobs, the pipeline's containers of models included."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kernel_stage.reading._association import association_jobs, is_association, read_association
from kernel_stage.reading._jobs import Job, as_list


def jobs_in(source: Any) -> list[Job]:
    """One job for each product to be made."""
    from jwst.datamodels import ModelContainer, ModelLibrary  # the science runs without jwst

    if is_association(source):
        return read_association(source)
    if isinstance(source, ModelLibrary):
        models = list(source.map_function(lambda model, _: model, modify=False))
        return [_by_role(models, source.asn["products"][0].get("name"))]
    if isinstance(source, ModelContainer):
        products = source.asn_table.get("products") or [{}]
        return [_by_role(list(source), products[0].get("name"))]
    if isinstance(source, Mapping):
        return association_jobs(source, Path("association.json"))
    return [source if isinstance(source, Job) else Job(tuple(as_list(source)))]


def is_calibrator(model: Any) -> bool:
    """As its association says, or else its header."""
    role = str(model.meta.asn.exptype or "").lower()
    return role == "psf" or (not role and bool(model.meta.exposure.psf_reference))


def _by_role(models: list[Any], name: str | None) -> Job:
    calibrators = tuple(model for model in models if is_calibrator(model))
    science = tuple(
        model
        for model in models
        if not is_calibrator(model)
        and str(model.meta.asn.exptype or "science").lower() == "science"
    )
    return Job(science, calibrators, name)
