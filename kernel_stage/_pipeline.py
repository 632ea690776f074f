"""From rate files, through Image2Pipeline, to a kernel-phase product."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from jwst.lib.suffix import remove_suffix
from jwst.pipeline import Image2Pipeline

from kernel_stage._offline import LOGGERS, lower_case_keys, with_named_calibrators
from kernel_stage._step import KernelPhaseStep
from kernel_stage.base import KernelPhaseError
from kernel_stage.product import Product
from kernel_stage.reading import expand_paths, jobs_in

log = logging.getLogger(__name__)


class KernelPhasePipeline(Image2Pipeline):
    """Calibrate the rate or rateints files of a target and its calibrators, then search them."""

    class_alias = "kernel_phase_pipeline"
    spec = """
    calibrators = pass(default=None) # The calibrators' rate files: paths or globs, with commas
    """
    step_defs: ClassVar = {**Image2Pipeline.step_defs, "kernel_phase": KernelPhaseStep}
    output_file: str | None
    prefetch_references = False  # the first input says nothing of the others; each step fetches

    @classmethod
    def get_config_reftype(cls) -> str:
        """CRDS's parameters for Image2Pipeline apply."""
        return str(Image2Pipeline.get_config_reftype())

    @classmethod
    def merge_config(cls, config: Any, config_file: Any) -> Any:
        """Parameter names may be in any letter case."""
        return super().merge_config(lower_case_keys(config), config_file)

    @staticmethod
    def get_stpipe_loggers() -> tuple[str, ...]:
        """The pipeline's loggers and ours."""
        return LOGGERS

    def get_pars(self, full_spec: bool = True) -> dict[str, Any]:
        """The parameters, with calibrators as names."""
        return with_named_calibrators(super().get_pars(full_spec))

    def run(self, *args: Any) -> Any:
        """Returns the product, or a list of them for an association with several."""
        self._products: list[Product] = []
        super().run(*args)
        return self._products[0] if len(self._products) == 1 else self._products

    def process(self, input_data: Any) -> None:
        """Every cal file is saved before the search starts. Nothing is left for stpipe to save."""
        folder = Path(input_data).parent if isinstance(input_data, str | Path) else ""
        extra = tuple(expand_paths(self.calibrators, folder))
        jobs = [replace(job, calibrators=job.calibrators + extra) for job in jobs_in(input_data)]
        sources = {_identity(s): s for job in jobs for s in (*job.science, *job.calibrators)}
        names = [_stem(source) for source in sources.values()]
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise KernelPhaseError(f"{twice}: two inputs would give one cal file. Rename one.")
        done = {key: self._calibrate(source) for key, source in sources.items()}
        self.kernel_phase.save_results |= self.save_results
        for job in jobs if not self.kernel_phase.skip else ():
            science, calibrators = (
                tuple(done[_identity(s)] for s in group) for group in (job.science, job.calibrators)
            )
            job = replace(job, science=science, calibrators=calibrators)
            self._products.append(self.kernel_phase.run(job))

    def _calibrate(self, source: Any) -> Any:
        """The saved cal file's path, or the model if nothing is being saved."""
        if isinstance(source, str | Path) and not Path(source).is_file():
            raise KernelPhaseError(f"{source}: there is no such file. Check the path.")
        name = _stem(source)
        asked: str | None = self.output_file
        member = str(source) if isinstance(source, Path) else source
        self.output_file = f"{name}.fits"  # the steps name their own outputs after this
        try:
            members = [{"expname": member, "exptype": "science"}]
            model = self.process_exposure_product({"name": name, "members": members})
        finally:
            self.output_file = asked
        model.meta.filename = f"{name}_{'calints' if model.data.ndim == 3 else 'cal'}.fits"
        if not self.save_results:
            return model
        path = Path(model.save(self.make_output_path(basepath=model.meta.filename, suffix=False)))
        model.close()
        log.info("Saved %s", path)
        return path


def _identity(source: Any) -> Any:
    return Path(source).resolve() if isinstance(source, str | Path) else id(source)


def _stem(source: Any) -> str:
    name = source if isinstance(source, str | Path) else source.meta.filename or "model"
    return str(remove_suffix(Path(str(name).removesuffix(".gz")).stem)[0])
