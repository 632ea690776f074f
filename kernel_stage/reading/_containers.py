"""Any input of the Step as jobs, the pipeline's containers of models included."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from kernel_stage.reading._association import association_jobs, is_association, read_association
from kernel_stage.reading._jobs import Input, Job, as_list
from kernel_stage.reading._level import is_set, star_name
from kernel_stage.reading._sift import header_of, is_auxiliary


def jobs_in(source: Any) -> list[Job]:
    """One job for each product to be made."""
    from jwst.datamodels import ModelContainer, ModelLibrary  # the science runs without jwst

    if is_association(source):
        return read_association(source)
    if isinstance(source, ModelLibrary):
        models = list(source.map_function(lambda model, _: model, modify=False))
        return [_of_container(models, source.asn)]
    if isinstance(source, ModelContainer):
        return [_of_container(list(source), source.asn_table)]
    if isinstance(source, Mapping):
        return association_jobs(source, Path("association.json"))
    return [source if isinstance(source, Job) else _by_header(as_list(source))]


def _of_container(models: list[Any], association: Mapping[str, Any]) -> Job:
    """One made from a list has no association, and calls every model science by default."""
    name = (association.get("products") or [{}])[0].get("name")

    def having(*roles: str) -> tuple[Any, ...]:
        return tuple(
            model for model in models if str(model.meta.asn.exptype or "").lower() in roles
        )

    science, psf = having("science", ""), having("psf")
    job = Job(science) if association.get("asn_pool") else _by_header(science)
    return Job(job.science, job.calibrators + psf, name, having("background"))


def _by_header(sources: Sequence[Input]) -> Job:
    """Beside another star, one with IS_PSF is a calibrator. On its own it is the target."""
    headers = [header_of(source) for source in sources]
    unmarked = [h for h in headers if h and not is_set(h, "IS_PSF") and not is_auxiliary(h)]
    targets = {star_name(header) for header in unmarked}
    calibrates = [
        bool(targets) and is_set(header, "IS_PSF") and star_name(header) not in targets - {""}
        for header in headers
    ]
    science = tuple(source for source, psf in zip(sources, calibrates, strict=True) if not psf)
    return Job(science, tuple(s for s, psf in zip(sources, calibrates, strict=True) if psf))
