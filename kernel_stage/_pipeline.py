"""From rate files, through Image2Pipeline, to a kernel-phase product."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from jwst.pipeline import Image2Pipeline

from kernel_stage._offline import LOGGERS, lower_case_keys, with_named_calibrators
from kernel_stage._rates import Rate, check_rates, file_stem, identity, rates_in, searches
from kernel_stage._step import KernelPhaseStep, StepInput
from kernel_stage.analysis import each_product
from kernel_stage.product import Product
from kernel_stage.reading import Input, expand_paths, jobs_in, split_libraries

log = logging.getLogger(__name__)


class KernelPhasePipeline(Image2Pipeline):
    """Calibrate the rate or rateints files of a target and its calibrators, then search them.

    Parameters
    ----------
    calibrators : str or list, optional
        Rate files, associations or PSF libraries: paths or globs, separated by commas.
    **parameters
        Those of Image2Pipeline. The search's are under `steps={"kernel_phase": {...}}`.

    Examples
    --------
    >>> from kernel_stage import KernelPhasePipeline
    >>> KernelPhasePipeline.call("star_rate.fits", calibrators="psf_rate.fits")  # doctest: +SKIP
    """

    class_alias = "kernel_phase_pipeline"
    spec = """
    calibrators = pass(default=None) # The calibrators' rate files or associations, with commas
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

    def run(self, *args: StepInput) -> Product | list[Product]:
        """Returns the product, or a list of them for an association with several."""
        self._products: list[Product] = []
        super().run(*args)
        return self._products[0] if len(self._products) == 1 else self._products

    def process(self, input_data: StepInput) -> None:
        """Every cal file is saved before the search starts. Nothing is left for stpipe to save."""
        folder = Path(input_data).parent if isinstance(input_data, str | Path) else ""
        jobs = jobs_in(input_data)
        extra = [job for one in expand_paths(self.calibrators, folder) for job in jobs_in(one)]
        asked = self.output_file and file_stem(self.output_file)
        rates = rates_in(jobs + extra)
        _, psfs = split_libraries([rate.source for rate in rates.values()])
        ready = {identity(psf.path): psf.path for psf in psfs}  # a library needs no calibration
        rates = {key: rate for key, rate in rates.items() if key not in ready}
        if asked and sum(len(job.science) for job in jobs) == 1:
            key = identity(jobs[0].science[0])
            rates[key] = replace(rates[key], name=asked)
        check_rates(list(rates.values()))
        done = {key: self._calibrate(rate) for key, rate in rates.items()} | ready
        self.kernel_phase.save_results |= self.save_results
        found = [] if self.kernel_phase.skip else searches(jobs, extra, done)
        if asked and len(found) > 1:
            log.warning("There are several products, so output_file is ignored.")
        found = [replace(found[0], name=asked)] if asked and len(found) == 1 else found
        self._products = each_product(found, self.kernel_phase.run)

    def _calibrate(self, rate: Rate) -> Input:
        """The saved cal file's path, or the model if nothing is being saved."""
        asked: str | None = self.output_file
        self.output_file = f"{rate.name}.fits"  # the steps name their own outputs after this
        try:
            model = self.process_exposure_product(rate.as_product(), rate.pool, rate.table)
        finally:
            self.output_file = asked
        model.meta.filename = f"{rate.name}_{'calints' if model.data.ndim == 3 else 'cal'}.fits"
        self.finalize_result(model, [])
        if not self.save_results:
            return model
        path = Path(model.save(self.make_output_path(basepath=model.meta.filename, suffix=False)))
        model.close()
        log.info("Saved %s", path)
        return path
