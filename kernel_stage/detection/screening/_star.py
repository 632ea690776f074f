"""The screening of one star: the target's own search, and whose its source is."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kernel_stage.base import Settings
from kernel_stage.detection.fitting import Detection, detect
from kernel_stage.detection.screening._ownership import Share, share_in_star
from kernel_stage.detection.templates import Source
from kernel_stage.noise import ALL, Dataset, trusted_observables

FALSE_REJECTION = 1e-3  # for each calibrator, at most


@dataclass(frozen=True, eq=False)
class Screening:
    """A star's search against other stars.

    No rival is heard: in a calibrator, a latent image or a galaxy does a companion's harm.
    """

    found: Detection

    @property
    def source(self) -> Source | None:
        """The strongest that is significant, inside the search or beyond it."""
        accepted = self.found.accepted
        statistics = [candidate.statistic for candidate in accepted.candidates]
        return Source.of(accepted.sources[np.argmax(statistics)]) if statistics else None

    @cached_property
    def share(self) -> Share:
        """How much of the significant sources is in this star, and not owed to the others."""
        (dataset,), observables = self.found.datasets, self.found.settings.observables
        return share_in_star(dataset, self.found.accepted.sources, observables)


def screen_star(dataset: Dataset, settings: Settings) -> Screening:
    """Search a star, with settings from `screening_settings`."""
    observables = trusted_observables(dataset.mode.setup)
    return Screening(detect([dataset], replace(settings, observables=observables)))


def screening_settings(settings: Settings) -> Settings:
    """The user's settings, free of what only a target's verdict needs.

    Only the amplitudes show an equal pair, so they are measured whatever the verdict uses.
    """
    return replace(
        settings,
        false_alarm=FALSE_REJECTION,
        detection_probability=Settings.detection_probability,
        null_draws=1000,
        seed=Settings.seed,
        max_companions=1,
        kl_modes=0,
        injections=0,
        injection_table=None,
        neighbour_radius=Settings.neighbour_radius,
        prior_contrast=None,
        prior_contrast_err=None,
        observables=ALL,
        known_separation=None,
        known_position_angle=None,
        known_contrast=None,
    )
