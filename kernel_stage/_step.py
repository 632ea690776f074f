"""The stpipe Step: it sorts out inputs and outputs, and leaves the science to `analyse`."""

import logging
from collections.abc import Mapping
from dataclasses import fields, replace
from os.path import expandvars
from pathlib import Path
from typing import Any, ClassVar

from jwst.datamodels import ModelContainer, ModelLibrary
from jwst.stpipe import Step

from kernel_stage._analysis import analyse, as_list, product_filename
from kernel_stage._errors import KernelPhaseError
from kernel_stage._settings import Settings, settings_spec
from kernel_stage.io._association import association_jobs, is_association, read_association
from kernel_stage.io._jobs import Job, expand_paths
from kernel_stage.io._product import SUFFIX, Product

log = logging.getLogger(__name__)

SPEC = f"""
calibrators = pass(default=None) # Calibrator files: paths or globs, separated by commas
{settings_spec()}
output_ext = string(default='.asdf') # Products are always ASDF
suffix = string(default='{SUFFIX}') # Ending of the product's name
"""


class Offline:
    """For a Step that takes no reference file, and so has no need of CRDS."""

    @classmethod
    def get_config_from_reference(cls, dataset: Any, disable: Any = None, **options: Any) -> Any:
        """No parameters come from CRDS."""
        return super().get_config_from_reference(dataset, disable=True, **options)  # type: ignore[misc]

    @classmethod
    def build_config(cls, input: Any, **options: Any) -> Any:
        """Without opening the input, so that a bad one gets our error."""
        options = {k: str(v) if isinstance(v, Path) else v for k, v in options.items()}
        quiet = logging.getLogger(cls.__name__)  # it would say that no file was given
        was_disabled, quiet.disabled = quiet.disabled, True
        try:
            return super().build_config(None, **options)  # type: ignore[misc]
        finally:
            quiet.disabled = was_disabled

    @classmethod
    def merge_config(cls, config: Any, config_file: Any) -> Any:
        """Parameter names may be in any letter case. The lower-case one wins, as options are."""
        for key in [key for key in config if key != key.lower()]:
            config.setdefault(key.lower(), config.pop(key))
        return super().merge_config(config, config_file)  # type: ignore[misc]

    @staticmethod
    def get_stpipe_loggers() -> tuple[str, ...]:
        """The pipeline's loggers and ours."""
        return (*Step.get_stpipe_loggers(), "kernel_stage")


class KernelPhaseStep(Offline, Step):
    """Search a star for companions in the kernel phases of its cal or calints exposures."""

    class_alias = "kernel_phase"
    reference_file_types: ClassVar[list[str]] = []
    spec = SPEC

    def process(self, input_data: Any = None) -> Product | list[Product]:
        """Analyse an exposure, a list of exposures of one star, or an association.

        Returns the product, or a list of them for an association with several.
        """
        settings = Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})
        jobs = self._jobs(input_data)
        if self.output_file and len(jobs) > 1:
            raise KernelPhaseError(
                f"{input_data}: has several products. Use output_dir, not output_file."
            )
        self._products = [self._analyse(job, settings) for job in jobs]
        return self._products[0] if len(jobs) == 1 else self._products

    def run(self, *args: Any) -> Any:
        """Run the step, then log what a person needs to know."""
        self._products = []
        result = super().run(*args)
        for index, product in enumerate(self._products):
            for line in product.summary().splitlines():
                log.log(logging.WARNING if line.startswith("Warning [") else logging.INFO, line)
            saved = self.make_output_path(idx=index) if self.save_results else "not saved"
            log.info("Product: %s", saved)
        self._products = []
        return result

    def make_output_path(self, idx: int | None = None, **_ignored: Any) -> str:
        """Named after this run's input, however the step is started or reused."""
        name = Path(self._products[idx or 0]["meta"]["filename"])
        folder = self.search_attr("output_dir")
        if self.output_file:
            name = Path(self._with_suffix(product_filename(self.output_file)))
            folder = folder or Path(self.output_file).parent
        return str(Path(expandvars(folder or "")).expanduser() / name)

    def get_pars(self, full_spec: bool = True) -> dict[str, Any]:
        """The parameters, with calibrators as names: stpipe logs and stores them as YAML."""
        parameters = super().get_pars(full_spec)
        if parameters.get("calibrators") is not None:
            names = [_name(source) for source in as_list(self.calibrators)]
            parameters["calibrators"] = names[0] if len(names) == 1 else names
        return parameters

    def _analyse(self, job: Job, settings: Settings) -> Product:
        product = analyse(job.science, job.calibrators, settings)
        name = f"{job.name}_{SUFFIX}.asdf" if job.name else product["meta"]["filename"]
        product["meta"]["filename"] = self._with_suffix(name)
        return product

    def _with_suffix(self, name: str) -> str:
        return f"{name.removesuffix(f'_{SUFFIX}.asdf')}_{self.suffix or SUFFIX}.asdf"

    def _jobs(self, source: Any) -> list[Job]:
        folder = self.input_dir or ""
        if isinstance(source, str | Path):
            source = (
                Path(source) if Path(source).exists() else Path(self.make_input_path(str(source)))
            )
            folder = source.parent
        extra = tuple(expand_paths(self.calibrators, folder))
        return [replace(job, calibrators=job.calibrators + extra) for job in _jobs_in(source)]


def _jobs_in(source: Any) -> list[Job]:
    if is_association(source):
        return read_association(source)
    if isinstance(source, ModelLibrary):
        name = source.asn["products"][0].get("name")
        return [_by_role(list(source.map_function(lambda model, _: model, modify=False)), name)]
    if isinstance(source, ModelContainer):
        products = source.asn_table.get("products") or [{}]
        return [_by_role(list(source), products[0].get("name"))]
    if isinstance(source, Mapping):
        return association_jobs(source, Path("association.json"))
    return [Job(tuple(as_list(source)))]


def _by_role(models: list[Any], name: str | None) -> Job:
    roles = [(model.meta.asn.exptype or "science").lower() for model in models]
    science, psf = (
        tuple(model for model, role in zip(models, roles, strict=True) if role == wanted)
        for wanted in ("science", "psf")
    )
    return Job(science, psf, name)


def _name(source: Any) -> str:
    if isinstance(source, str | Path):
        return str(source)
    return str(source.meta.filename if hasattr(source, "meta") else getattr(source, "name", source))
