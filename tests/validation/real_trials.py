"""Trials on stars that others made: flight ePSFs, STPSF's grids, and the flight mask."""

import numpy as np

from kernel_stage import Settings, analyse
from kernel_stage.simulation import Companion
from tests.support import flight
from tests.validation import measured, observatory, real_stars
from tests.validation.trials import p_value

EPSF_CASES = [
    (instrument, photons, calibrator)
    for instrument, brightest in (("NIRCAM", 7), ("MIRI", 6))
    for photons in 10.0 ** np.arange(5, brightest + 1)
    for calibrator in ("same", "other", "none")
]
HD37093 = [flight("017", exposure=n) for n in range(1, 6)]
HD36805 = [flight("020", exposure=n) for n in range(1, 26, 2)]
AB_DOR_CASES = [
    (flight("012", activity), flight(other, "03103" if activity == "03103" else "03102"))
    for activity, others in (
        ("03102", ("015", "017", "018", "020")),
        ("03103", ("015", "016", "018")),
        ("03105", ("015", "018")),
    )
    for other in others
]
BOUND_RADII = (0.5, 1, 2, 4)  # lambda/D


def epsf_null(seed):
    """The p-value of a single star, for each of `EPSF_CASES` in turn."""
    return p_value(*real_stars.epsf_pair(*EPSF_CASES[seed % len(EPSF_CASES)], seed), seed)


def stpsf_null(seed):
    return p_value(*real_stars.stpsf_pair(10 ** (5 + seed % 3), seed), seed)


def epsf_binary(seed):
    """Whether it comes back alone; and the misses of separation, angle and contrast in sigmas."""
    instrument, rng = ("NIRCAM", "NIRCAM", "MIRI")[seed % 3], np.random.default_rng([seed, 24])
    resolution_mas = real_stars.flight_places(instrument)[0].described.resolution_mas
    truth = Companion(
        rng.uniform(0.7, 2) * resolution_mas, rng.uniform(0, 360), 3 * (50 / 3) ** rng.random()
    )
    pair = real_stars.epsf_pair(instrument, 1e6, ("same", "other")[seed % 2], seed, [truth])
    companions = analyse(*pair, Settings(null_draws=2000, seed=seed)).companions
    if len(companions) != 1:
        return False, np.nan, np.nan, np.nan
    (found,) = companions
    errors = [found.separation_mas_err, found.position_angle_deg_err, found.contrast_err]
    return True, *np.abs(measured.misses(found, truth)) / errors


def flight_budget(targets, calibrators):
    """The p-value, the factors on `photon` and `read`, and the limit at 250 mas in magnitudes."""
    product = analyse(targets, calibrators)
    factors = {term.name: term.get("variance_factor") for term in product.datasets[0].noise_budget}
    depth_mag = 2.5 * np.log10(measured.median_limit(product.limits, 250))
    return 10**product.detection.binary.log10_p_value, factors["photon"], factors["read"], depth_mag


def ab_dor(target, calibrator):
    """Each companion's class, separation, angle and magnitudes."""
    return [
        (c.classification, c.separation_mas, c.position_angle_deg, 2.5 * np.log10(c.contrast))
        for c in analyse(target, calibrator).companions
    ]


def share_of_bound(band, is_calibrated, seed):
    """The five-sigma limit from five dithers of 1e5 photons, over that with a known star."""
    mode, photons, read_variance = measured.mode_of("NIRCAM", band), 1e5, 100
    options = {"pointing_px": 0.02, "read_variance": read_variance, "roll_deg": 0}
    options |= {"calibrator_photons": 10 * photons, "diffusion_mas": mode.diffusion_mas}
    targets, calibrators = observatory.pair(
        mode, photons, seed, measured.QUIET, (), measured.SPREAD, **options
    )
    limits = analyse(targets, calibrators[: 5 * is_calibrated], measured.settings_for(seed)).limits
    radii_mas = np.array(BOUND_RADII) * mode.resolution_mas
    reached = np.interp(radii_mas, limits.separation_mas, np.median(limits.five_sigma, axis=1))
    draw = mode.imager(mode.static(np.random.default_rng([seed, 10])))
    places_px = mode.size_px // 2 + np.array(measured.SPREAD)

    def frames(offset_px):
        images = [draw(at + offset_px, jitter_mas=mode.diffusion_mas) for at in places_px]
        return photons * np.ravel(images)

    stars = [frames(step) for step in np.array([(0, 0), (0.05, 0), (0, 0.05)])]
    noise = np.sqrt(stars[0] + read_variance)
    free, _ = np.linalg.qr(np.transpose([*stars, np.ones_like(noise)] / noise))
    signals = [
        [frames(mode.offset_px(radius_mas, angle, 0)) / noise for angle in range(0, 360, 45)]
        for radius_mas in radii_mas
    ]
    bound = np.linalg.norm(signals - signals @ free @ free.T, axis=2) / 5
    return reached / np.median(bound, axis=1)
