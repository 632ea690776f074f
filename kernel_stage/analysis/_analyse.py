"""The whole analysis: exposures -> datasets -> detection -> product."""

from dataclasses import replace

from kernel_stage.analysis._advice import about_result, advice
from kernel_stage.analysis._doubts import doubts
from kernel_stage.analysis._examine import examine
from kernel_stage.analysis._from_kpfits import search_kpfits
from kernel_stage.analysis._mix_ups import different_epochs, mix_ups
from kernel_stage.analysis._reduce import reduce
from kernel_stage.base import Notice, Settings, in_worker, limited_cores
from kernel_stage.detection import Verdict, conclude, records
from kernel_stage.noise import Dataset
from kernel_stage.product import Product, assemble, dataset_trees
from kernel_stage.reading import Inputs, as_list, is_kpfits, read_exposure, sift


def analyse(
    science: Inputs, calibrators: Inputs | None = (), settings: Settings | None = None
) -> Product:
    """Search one star for companions. This is what the Step runs.

    Parameters
    ----------
    science, calibrators
        Each a path, a data model or an `Exposure`, or a list of them. All science exposures are
        fitted together, and calibrators are matched to them by mode. Paths may also all be
        KPFITS files.
    """
    settings = settings or Settings()
    with limited_cores(settings.maximum_cores):
        return _analyse(science, calibrators, settings)


def _analyse(science: Inputs, calibrators: Inputs | None, settings: Settings) -> Product:
    (science, passed), (calibrators, unused) = sift(as_list(science)), sift(as_list(calibrators))
    if any(map(is_kpfits, science[:1] + calibrators[:1])):
        settings = replace(settings, observables="kernel-phases")
        found, trees, notices = search_kpfits(science, calibrators, settings)
        result = conclude(Verdict(found))
        return assemble(trees, result, [*notices, *result.notices, *about_result(result)], settings)
    targets = [read_exposure(source, plugin=settings.plugin) for source in science]
    library = [read_exposure(source, plugin=settings.plugin) for source in calibrators]
    if settings.x is not None and settings.y is not None:
        targets = [replace(target, position_px=(settings.x, settings.y)) for target in targets]
    datasets, notices = reduce(targets, library, settings, quiet=in_worker())
    notices += passed + unused
    return make_product(datasets, [*dict.fromkeys(mix_ups(datasets)), *notices], settings)


def make_product(datasets: list[Dataset], notices: list[Notice], settings: Settings) -> Product:
    """Search calibrated datasets, and gather everything into a product."""
    decided, papers = examine(datasets, settings)
    result = conclude(decided, papers)
    warnings = [*notices, *different_epochs(datasets), *result.notices]
    warnings += [*doubts(decided.found, papers), *advice(decided.datasets, result)]
    trees = dataset_trees(records(decided.found, papers))
    return assemble(trees, result, warnings, decided.found.settings)
