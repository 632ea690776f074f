"""The two searches of each star: a screening for the calibrators' sake, then the real one."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

from kernel_stage.analysis import make_product, reduce
from kernel_stage.base import KernelPhaseError, Notice, Settings
from kernel_stage.detection import Imaged, detect
from kernel_stage.instruments import Exposure
from kernel_stage.noise import ALL, Dataset, own_share
from kernel_stage.surveys._catalogue import measured_columns
from kernel_stage.surveys._journal import Record, file_digest
from kernel_stage.surveys._stars import Source

SUSPICION = 0.01  # the p-value below which a star is not trusted as a calibrator


def screening_settings(settings: Settings) -> Settings:
    """Cheaper, and free of what only the final verdict needs, so that it is seldom redone."""
    return replace(
        settings,
        false_alarm=SUSPICION,
        detection_probability=Settings().detection_probability,
        null_draws=1000,
        seed=Settings().seed,
        max_companions=1,
        kl_modes=0,
        injections=0,
        prior_contrast=None,
        prior_contrast_err=None,
        covariance="analytic",
        known_separation=None,
        known_position_angle=None,
        known_contrast=None,
    )


@dataclass(frozen=True)
class Screening:
    """The task of asking whether a star is single enough to calibrate others."""

    source: Source
    calibrators: tuple[Source, ...]
    settings: Settings

    def run(self) -> Record:
        """The p-value; and for a detection, how much of it is in the star's own phases."""
        science = [self.source.exposure(self.settings.plugin)]
        datasets, _, _ = _reduced(science, self.calibrators, self.settings)
        found = detect(datasets, self.settings)
        record = {"log_p_value": found.log_p_value}
        if not len(found.accepted.sources):
            return record
        sky = Imaged(datasets, ALL).sky(0, found.accepted.sources)
        share = own_share(datasets[0].science, datasets[0].mode, sky)
        return record | {"own_share": share.value, "own_share_err": share.error}


@dataclass(frozen=True)
class Analysis:
    """The task of making one star's product."""

    science: tuple[Source, ...]
    calibrators: tuple[Source, ...]
    notices: tuple[Notice, ...]
    settings: Settings
    path: Path

    def run(self) -> Record:
        """The catalogue's columns, and the checksum by which the product is trusted later."""
        science = [source.exposure(self.settings.plugin) for source in self.science]
        if self.science[0].pixel is not None:  # one name, so that the dithers share their drift
            science = [replace(exposure, star=science[0].star) for exposure in science]
        datasets, notices, used = _reduced(science, self.calibrators, self.settings)
        product = make_product(datasets, notices, self.settings)
        product["warnings"] += [asdict(notice) for notice in self.notices]
        product.save(self.path)
        return {
            "columns": measured_columns(product),
            "calibrators": used,
            "wrote": [str(self.path), file_digest(self.path)],
        }


def _reduced(
    science: list[Exposure], calibrators: tuple[Source, ...], settings: Settings
) -> tuple[list[Dataset], list[Notice], list[int]]:
    """The datasets and which calibrators they use: all, or all but one that makes them fail."""
    library = [source.exposure(settings.plugin) for source in calibrators]
    everyone = list(range(len(library)))
    try:
        return *reduce(science, library, settings), everyone
    except KernelPhaseError as error:
        for index in (i for i in everyone if str(error).startswith(library[i].name)):
            rest = everyone[:index] + everyone[index + 1 :]
            try:
                datasets, notices = reduce(science, [library[i] for i in rest], settings)
            except KernelPhaseError:
                continue
            return (
                datasets,
                [*notices, Notice("calibrator-unused", f"{error} It was not used.")],
                rest,
            )
        raise
