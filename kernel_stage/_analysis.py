"""The whole analysis: exposures -> datasets -> detection -> product."""

import re
from collections.abc import Sequence
from dataclasses import asdict, replace
from datetime import UTC, datetime
from importlib import metadata
from pathlib import PurePath
from typing import Any

from kernel_stage._advice import about_result, advice
from kernel_stage._errors import Notice
from kernel_stage._from_kpfits import search_kpfits
from kernel_stage._mix_ups import mix_ups
from kernel_stage._reduce import reduce
from kernel_stage._settings import Settings
from kernel_stage.detection._detect import detect
from kernel_stage.io._dataset_tree import dataset_trees
from kernel_stage.io._detection_tree import detection_trees
from kernel_stage.io._exposures import read_exposure
from kernel_stage.io._kpfits_read import is_kpfits
from kernel_stage.io._product import FORMAT_VERSION, SUFFIX, Product
from kernel_stage.noise._calibration import Dataset

_ENDINGS = re.compile(r"(_(cal|calints|crf|crfints))?(\.(fits?|asdf))?(\.gz)?$", re.IGNORECASE)


def analyse(science: Any, calibrators: Any = (), settings: Settings | None = None) -> Product:
    """Search one star for companions. This is what the Step runs.

    Parameters
    ----------
    science, calibrators
        Each a path, a data model or an `Exposure`, or a list of them. All science exposures are
        fitted together, and calibrators are matched to them by mode. Paths may also all be
        KPFITS files.
    """
    settings = settings or Settings()
    science, calibrators = as_list(science), as_list(calibrators)
    if any(map(is_kpfits, science[:1] + calibrators[:1])):
        found, trees, notices = search_kpfits(science, calibrators, settings)
        results = detection_trees(found)
        return _product(
            trees, results, [*notices, *found.notices, *about_result(results)], settings
        )
    targets = [read_exposure(source, plugin=settings.plugin) for source in science]
    library = [read_exposure(source, plugin=settings.plugin) for source in calibrators]
    if settings.x is not None and settings.y is not None:
        targets = [replace(target, position_px=(settings.x, settings.y)) for target in targets]
    datasets, notices = reduce(targets, library, settings)
    return make_product(datasets, [*dict.fromkeys(mix_ups(datasets)), *notices], settings)


def make_product(datasets: list[Dataset], notices: list[Notice], settings: Settings) -> Product:
    """Search calibrated datasets, and gather everything into a product."""
    found = detect(datasets, settings)
    results = detection_trees(found, min(dataset.share("drift") for dataset in datasets))
    warnings = [*notices, *found.notices, *advice(datasets, results)]
    return _product(dataset_trees(datasets), results, warnings, settings)


def _product(
    datasets: list[dict[str, Any]],
    results: dict[str, Any],
    warnings: list[Notice],
    settings: Settings,
) -> Product:
    return Product(
        {
            "format_version": FORMAT_VERSION,
            "meta": _meta(datasets[0]["filename"]),
            "datasets": datasets,
            **results,
            "warnings": [asdict(notice) for notice in warnings],
            "parameters": asdict(settings),
        }
    )


def as_list(sources: Any) -> list[Any]:
    """One source or many, as a list."""
    if sources is None:
        return []
    many = isinstance(sources, Sequence) and not isinstance(sources, str)
    return list(sources) if many else [sources]


def product_filename(name: str) -> str:
    """a_cal.fits and a_calints.fits.gz give a_kerphase.asdf."""
    stem = _ENDINGS.sub("", PurePath(name).name, count=1).removesuffix(f"_{SUFFIX}")
    return f"{stem}_{SUFFIX}.asdf"


def _meta(first_name: str) -> dict[str, Any]:
    return {
        "product_type": SUFFIX,
        "filename": product_filename(first_name),
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "software": {name: metadata.version(name) for name in ("kernel-stage", "numpy", "scipy")},
        "cal_step": {"kernel_phase": "COMPLETE"},
    }
