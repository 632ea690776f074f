"""Whether a star is single enough to calibrate: the target's own search, and whose its source is.

A survey's screening, the vetting of a library and the mending of a lone calibrator all ask here.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kernel_stage.base import Settings
from kernel_stage.detection._block import ANGLE, FLUX, SEPARATION
from kernel_stage.detection._bright_pair import plain_pair
from kernel_stage.detection._detect import Detection, detect
from kernel_stage.detection._ownership import Share, own_share
from kernel_stage.detection._result import Source
from kernel_stage.noise import ALL, Calibration, Dataset, Mode, Stack


@dataclass(frozen=True, eq=False)
class Screened:
    """It is the plain search and not the verdict: in a calibrator, a latent image or a galaxy does
    the same harm as a companion."""

    found: Detection

    @property
    def source(self) -> Source | None:
        """The strongest that is significant, inside the search or beyond it."""
        accepted = self.found.accepted
        statistics = [origin.statistic for origin in accepted.origins]
        return Source.of(accepted.sources[np.argmax(statistics)]) if statistics else None

    @cached_property
    def share(self) -> Share:
        """Of those sources, in the star's own light. The rest is owed to its calibrators."""
        accepted = self.found.accepted
        comparisons = accepted.problem.comparisons
        # `own_share` is linear, and may even be negative for a close equal pair.
        if any(plain_pair(comparison.dataset.science) for comparison in comparisons):
            return Share(1.0, 0.0)
        pairs = zip(comparisons, accepted.problem.blocks, strict=True)
        shares = [
            own_share(c.dataset, accepted.sources[:, [SEPARATION, ANGLE, FLUX + block.band]])
            for c, block in pairs
        ]
        # The static wavefront sets the error, and more visits do not average that away.
        errors = np.array([share.error for share in shares])
        value = np.average([share.value for share in shares], weights=errors**-2)
        return Share(float(value), float(errors.min()))


def screening_settings(settings: Settings, false_alarm: float) -> Settings:
    """Free of what only a target's verdict needs.

    Only the amplitudes show an equal pair, so they are tested whatever the verdict uses.
    """
    return replace(
        settings,
        false_alarm=false_alarm,
        detection_probability=Settings.detection_probability,
        null_draws=1000,
        seed=Settings.seed,
        max_companions=1,
        kl_modes=0,
        injections=0,
        prior_contrast=None,
        prior_contrast_err=None,
        observables=ALL,
        known_separation=None,
        known_position_angle=None,
        known_contrast=None,
    )


def screened(star: Stack, others: Stack, mode: Mode, false_alarm: float) -> Screened:
    """A calibrator against other stars, as far out as the window reaches."""
    settings = replace(
        screening_settings(mode.settings, false_alarm),
        min_separation=None,
        max_separation=mode.setup.reach_mas,
        search_step=None,
    )
    return Screened(detect([Dataset(star, Calibration(mode, others))], settings))
