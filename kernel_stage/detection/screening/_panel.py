"""The screening of a survey's stars, which may each calibrate any of the others."""

from enum import IntEnum

import numpy as np

from kernel_stage.detection.screening._maps import JURY, Maps
from kernel_stage.noise import ALL, Mode, Stack, register, trusted_observables

# A round blur is no source, but a galaxy or a saturated core still spoils every star it serves.
_RESOLVED = 0.5  # a sixth of lambda/D rms, which takes 40% of the amplitude at D/lambda


class Standing(IntEnum):
    """How fit a star is to calibrate others. Higher is worse."""

    SINGLE = 0
    DOUBTFUL = 1  # it may be single, but the other stars could not show that
    RESOLVED = 2
    DOUBLE = 3


def screen_panel(stars: list[Stack], mode: Mode) -> list[Standing]:
    """The standing of each of these different stars.

    While enough others are left, a suspect is not needed, and stays doubtful without a search.
    """
    standings = dict(zip(stars, _by_blur(stars, mode), strict=True))
    kept = [star for star in stars if standings[star] < Standing.RESOLVED]
    if len(kept) < 2:
        return [max(standing, Standing.DOUBTFUL) for standing in standings.values()]
    maps = Maps.of(kept, mode)
    while (suspects := maps.suspects(kept)) and len(kept) - len(suspects) >= JURY:
        kept = [star for star in kept if star not in suspects]
        standings |= dict.fromkeys(suspects, Standing.DOUBTFUL)
    doubles = maps.doubles(kept)
    standings |= dict.fromkeys(doubles, Standing.DOUBLE)
    if len(doubles) == len(kept) - 1:
        # Only the model star can vouch for the last star, and for the verdict on the last but one.
        (last,), (before, screening) = set(kept) - set(doubles), doubles.popitem()
        if not screening.share.is_own:
            standings |= dict.fromkeys((last, before), Standing.DOUBTFUL)
        if maps.screened(last, None).source:
            standings[last] = Standing.DOUBLE
    return list(standings.values())


def _by_blur(stars: list[Stack], mode: Mode) -> list[Standing]:
    """Against the sharper stars. If even those are wide, all may be galaxies, or all defocused."""
    is_steady = trusted_observables(mode.setup) == ALL
    blurs = np.array([register(star.ratio, star.sigma, star.view).blur for star in stars])
    usual = np.quantile(blurs, 0.25, method="lower")
    rest = Standing.DOUBTFUL if is_steady and usual > _RESOLVED else Standing.SINGLE
    return [Standing.RESOLVED if blur > usual + _RESOLVED else rest for blur in blurs]
