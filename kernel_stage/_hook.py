"""The post-hook for Image2Pipeline."""

import logging
from collections.abc import Sequence
from os.path import expandvars
from pathlib import Path

from jwst.lib.suffix import remove_suffix

from kernel_stage._offline import OfflineStep
from kernel_stage._step import SPEC, KernelPhaseStep
from kernel_stage.base import KernelPhaseError
from kernel_stage.reading import (
    DataModel,
    Job,
    as_list,
    earlier_calibrators,
    header_of,
    is_auxiliary,
)

log = logging.getLogger(__name__)

_PARAMETERS = [line.split(" =")[0] for line in SPEC.strip().splitlines()]


class KernelPhaseHook(OfflineStep):
    """Run the kernel-phase step on each product of Image2Pipeline, and save the result.

    A hook runs before the pipeline saves, and what it returns replaces the pipeline's product.
    So this one leaves its input alone, logs any failure, and returns None.
    """

    spec = SPEC

    def run(self, *args: DataModel | Sequence[DataModel]) -> None:
        """Never raises."""
        try:
            super().run(*args)
        except Exception as error:
            _log_failure("the pipeline's products", error)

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
                calibrators = marked if targets else []
                if not (calibrators or self.calibrators):
                    calibrators = self._earlier(model, name)
                step.run(Job((model,), tuple(calibrators), name))
            except Exception as error:
                _log_failure(name, error)

    def _earlier(self, model: DataModel, name: str) -> list[Path]:
        """The generator gives each exposure its own association, and so its own run."""
        folder = Path(expandvars(self.search_attr("output_dir", parent_first=True) or ""))
        folder = folder.expanduser()
        found = earlier_calibrators(folder, header_of(model))
        if not (found or model.meta.exposure.psf_reference):
            message = "%s has no calibrator in %s yet. Run the IS_PSF exposures first."
            log.warning(message, name, folder.resolve())
        return found


def _log_failure(name: str, error: Exception) -> None:
    expected = isinstance(error, KernelPhaseError)
    message = "No kernel-phase product for %s; the pipeline carries on. %s"
    log.error(message, name, error, exc_info=None if expected else error)
