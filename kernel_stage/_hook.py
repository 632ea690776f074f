"""The post-hook for Image2Pipeline."""

import logging
from collections.abc import Sequence
from os.path import expandvars
from pathlib import Path

from jwst.lib.suffix import remove_suffix

from kernel_stage._offline import OfflineStep
from kernel_stage._step import SPEC, KernelPhaseStep
from kernel_stage.analysis import log_failure
from kernel_stage.reading import (
    Aim,
    DataModel,
    Job,
    as_list,
    earlier_calibrators,
    header_of,
    is_auxiliary,
    read_exposure,
)

log = logging.getLogger(__name__)

_PARAMETERS = [line.split(" =")[0] for line in SPEC.strip().splitlines()]


class KernelPhaseHook(OfflineStep):
    """Run the kernel-phase step on each product of Image2Pipeline, and save the result.

    A hook runs before the pipeline saves, and what it returns replaces the pipeline's product.
    So this one leaves its input alone, logs any failure, and returns None. A frame that does not
    hold its target, such as another detector's, gets no product.

    Parameters
    ----------
    **parameters
        Those of `KernelPhaseStep`, such as `calibrators` and `output_dir`.

    Examples
    --------
    >>> from kernel_stage import KernelPhaseHook
    >>> hook = KernelPhaseHook(calibrators="psf_calints.fits", output_dir="out")
    >>> Image2Pipeline.call("star_rateints.fits", post_hooks=[hook])  # doctest: +SKIP
    """

    spec = SPEC

    def run(self, *args: DataModel | Sequence[DataModel]) -> None:
        """Never raises."""
        try:
            super().run(*args)
        except Exception as error:
            log_failure("the pipeline's products", error)

    def process(self, input_data: DataModel | Sequence[DataModel]) -> None:
        """Exposures marked IS_PSF calibrate the others, beside any `calibrators`."""
        models = [model for model in as_list(input_data) if not is_auxiliary(header_of(model))]
        marked = [model for model in models if model.meta.exposure.psf_reference]
        targets = [model for model in models if not model.meta.exposure.psf_reference]
        options = {name: getattr(self, name) for name in _PARAMETERS}
        folder = self.search_attr("output_dir")
        step = KernelPhaseStep(**options, save_results=True, output_dir=folder and str(folder))
        for model in targets or marked:
            name = remove_suffix(Path(model.meta.filename or "model").stem)[0]
            try:
                if self.x is None and Aim.of(read_exposure(model, plugin=self.plugin)).misses:
                    log.warning("%s does not hold its target, and gets no product.", name)
                    continue
                calibrators = marked if targets else []
                if not (calibrators or self.calibrators):
                    calibrators = self._earlier(model, name)
                step.run(Job((model,), tuple(calibrators), name))
            except Exception as error:
                log_failure(name, error)

    def _earlier(self, model: DataModel, name: str) -> list[Path]:
        """The generator gives each exposure its own association, and so its own run."""
        folder = Path(expandvars(self.search_attr("output_dir", parent_first=True) or ""))
        folder = folder.expanduser()
        found = earlier_calibrators(folder, header_of(model))
        if not (found or model.meta.exposure.psf_reference):
            is_markable = model.meta.exposure.psf_reference is not None
            remedy = "Run the IS_PSF exposures first, or give" if is_markable else "Give"
            message = "%s has no calibrator in %s. %s the hook's `calibrators`."
            log.warning(message, name, folder.resolve(), remedy)
        return found
