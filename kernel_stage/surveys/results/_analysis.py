"""The search of one star: which calibrators it gets, and the task that writes its product."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kernel_stage.analysis import Request, left_out, make_product, with_calibrators
from kernel_stage.base import Array, Notice, Settings
from kernel_stage.detection import Standing
from kernel_stage.product import SUFFIX, component_rows
from kernel_stage.reading import PsfLibrary
from kernel_stage.surveys.calibrators import (
    StarIndex,
    within_limit,
)
from kernel_stage.surveys.listing import KEPT, StarInFile, Target, exposures_of
from kernel_stage.surveys.results._catalogue import measured_columns
from kernel_stage.surveys.results._completeness import Reach
from kernel_stage.surveys.running import TaskRecord, file_digest

_MOST_PSF_MEMBERS = 50  # each costs an extraction, and their mean's noise is by then small
_UNUSED_MEMBER = "was not used: it shows a companion, would limit the search, or is the same star."


@dataclass(frozen=True)
class Analysis:
    """The task of searching one star, and writing its product to `path`.

    `notices` are warnings for the product, and `psfs` are PSF libraries that may calibrate too.
    """

    science: tuple[StarInFile, ...]
    calibrators: tuple[StarInFile, ...]
    notices: tuple[Notice, ...]
    settings: Settings
    path: Path
    psfs: tuple[PsfLibrary, ...] = ()

    def run(self) -> TaskRecord:
        """Write the product, and return what the catalogue needs of it.

        The record has "columns" from `measured_columns`, "components" from `component_rows`, each
        filter's "wavelengths_m", "reach" from `Reach.record`, the indices of the "calibrators" that
        were used, the names of the "psfs" that were, and "wrote".
        """
        science = exposures_of(self.science, self.settings.plugin)
        psfs = [psf for psf in self.psfs if any(psf.serves(e.instrument) for e in science)]
        is_screened = all(notice.code != "calibrator-doubtful" for notice in self.notices)
        product, used = with_calibrators(
            lambda request, notices: make_product(
                request, self.settings, [*notices, *self.notices]
            ),
            Request(science, (), psfs, is_screened, memo=KEPT),
            [exposures_of([source], self.settings.plugin) for source in self.calibrators],
        )
        product.save(self.path)
        offered = {one["filename"] for tree in product["datasets"] for one in tree["calibrators"]}
        return {
            "columns": measured_columns(product),
            "components": component_rows(product),
            "wavelengths_m": {tree["filter"]: tree["wavelength_m"] for tree in product["datasets"]},
            "reach": Reach.record(product, product["detection"]["classification"] == "companion"),
            "calibrators": used,
            "psfs": [psf.path.name for psf in self.psfs if psf.path.name in offered],
            "wrote": [str(self.path), file_digest(self.path)],
        }


def plan_analysis(
    target: Target,
    star_index: StarIndex,
    standings: Array,
    calibrators_per_star: int,
    settings: Settings,
    output: Path,
) -> Analysis:
    """The task that searches `target` and writes its product into the folder `output`.

    In each mode it gets its association's calibrators if any is fit. Otherwise it gets the survey's
    best `calibrators_per_star`, or `settings.kl_modes` + 1 if that is more. `standings` is (n,),
    from `screen`.
    """
    count = max(calibrators_per_star, settings.kl_modes + 1)
    notices = [left_out(error) for error in target.errors]
    notices += target.notices
    by_mode = []
    for mode in sorted({star_index.facts[source].mode for source in target.science}):
        science = [source for source in target.science if star_index.facts[source].mode == mode]
        members = [source for source in target.calibrators if star_index.facts[source].mode == mode]
        chosen: list[StarInFile] = []
        if members:
            among = np.where(
                [source in members for source in star_index.sources], standings, Standing.DOUBLE
            )
            chosen, cautions = star_index.choose(science, _MOST_PSF_MEMBERS, among)
        if not chosen:
            chosen, cautions = star_index.choose(science, count, standings)
            cautions *= bool(chosen or not target.psfs)
        by_mode.append(chosen)
        notices += cautions + [
            Notice("calibrator-unused", f"{source.path.name}: {_UNUSED_MEMBER}")
            for source in members
            if source not in chosen
        ]
    path = output / f"{target.name}_{SUFFIX}.asdf"
    calibrators = within_limit(target.science, by_mode)
    return Analysis(target.science, calibrators, tuple(notices), settings, path, target.psfs)
