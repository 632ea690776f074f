"""The whole analysis: exposures -> datasets -> detection -> product."""

from dataclasses import replace

from kernel_stage.analysis._advice import about_result, advice, primary_named
from kernel_stage.analysis._doubts import doubts
from kernel_stage.analysis._examine import examine
from kernel_stage.analysis._from_kpfits import search_kpfits
from kernel_stage.analysis._mix_ups import different_epochs, mix_ups
from kernel_stage.analysis._photometry import photometry
from kernel_stage.analysis._reduce import reduce
from kernel_stage.base import Notice, Settings, in_worker, limited_cores
from kernel_stage.detection import Verdict, conclude, records
from kernel_stage.noise import Dataset
from kernel_stage.product import Product, assemble, dataset_trees
from kernel_stage.reading import Inputs, as_list, is_kpfits, read_exposure, sift, split_libraries


def analyse(
    science: Inputs, calibrators: Inputs | None = (), settings: Settings | None = None
) -> Product:
    """Search one star for companions. This is what the Step runs.

    Parameters
    ----------
    science : path, data model or Exposure, or a list of them
        The star's exposures, which are fitted together. Frames that do not hold it are left out.
    calibrators : path, data model or Exposure, or a list of them, optional
        Exposures of single stars, or paths of PSF libraries, which are matched to the science
        exposures by mode. The paths of both may also all be KPFITS files.
    settings : Settings, optional
        The Step's parameters.

    Returns
    -------
    Product
        Not yet saved.

    Raises
    ------
    KernelPhaseError
        If no exposure can be used. The message names the file and the cause.

    Examples
    --------
    >>> from kernel_stage import analyse
    >>> from kernel_stage.instruments import find_instrument
    >>> from kernel_stage.simulation import Companion, Scene, simulate
    >>> scene = Scene(companions=(Companion(260, 70, 60),), shape=(36, 36))
    >>> made = simulate(find_instrument("NIRISS", "F480M"), scene)
    >>> product = analyse(made.target.exposure(), made.calibrators[0].exposure())
    >>> round(product.companions[0].separation_mas, -1)
    260.0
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
    calibrators, psfs = split_libraries(calibrators)
    library = [read_exposure(source, plugin=settings.plugin) for source in calibrators]
    if settings.x is not None and settings.y is not None:
        targets = [replace(target, position_px=(settings.x, settings.y)) for target in targets]
    datasets, notices = reduce(targets, library, settings, quiet=in_worker(), psfs=psfs)
    return make_product(datasets, notices + passed + unused, settings)


def make_product(datasets: list[Dataset], notices: list[Notice], settings: Settings) -> Product:
    """Search calibrated datasets, and gather everything into a product."""
    decided, papers = examine(datasets, settings)
    result = conclude(decided, papers)
    warnings = [*dict.fromkeys(mix_ups(datasets)), *notices, *different_epochs(datasets)]
    warnings += [*result.notices, *doubts(decided.found, papers), *advice(decided.datasets, result)]
    kept = records(decided.found, papers)
    warnings += primary_named(kept[0])
    product = assemble(dataset_trees(kept), result, warnings, decided.found.settings)
    stamps = [member.stamp for dataset in decided.datasets for member in dataset.science.members]
    return Product(product | {"photometry": photometry(stamps, product)})
