"""Exposures of things that pass for a companion, and of the binaries to tell them from.

    targets, calibrators = KINDS["slip_in_dither"](seed=0, companions=[(350, 200, 90)])
    targets, calibrators, truth = compact_galaxy(seed=0)

Each kind has the mode, dithers and light of its namesake in the shared data. The seed draws its
strength, from a third to three times that one's, its angle, the roll and the wavefront. Odd seeds
have charge diffusion. Companions are (separation_mas, position_angle_deg, contrast), or
dataclasses of those, and change no random choice but the noise.

A shape is a source's visibility, as a function of cycles per pixel along x and y.
"""

from dataclasses import astuple, dataclass, is_dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from kernel_stage.instruments import JUMP_DET, ArrayPixels
from kernel_stage.reading._background import BackgroundSubtracted
from kernel_stage.simulation import Companion
from tests.validation.observatory import DRIFT_COUNT, Mode

_POINTING_PX = 0.03
_SHARE_OF_BOUND = 0.7  # of the signal-to-noise ratio that a perfectly known star would allow


@dataclass(frozen=True)
class Setup:
    """Photons, sky and read variance are those of one frame."""

    mode: Mode
    photons: float
    read_variance: float
    sky_e: float = 0
    dithers_px: tuple = ((0, 0),)
    calibrator_photons: float | None = None
    apart_px: float = 0  # how far the calibrator's pointing may be from the target's


_F480M, _F444W = (Mode("NIRCAM", name, size_px=48) for name in ("F480M", "F444W"))
_FOUR = ((0, 0), (4.4, 1.5), (-2.6, 5.2), (-5.4, -2.2))
_FIVE = ((0, 0), (4.4, 1.2), (-2.2, 5.4), (-5.4, -2.4), (3.2, -5.2))
_FAINT = Setup(_F480M, 2e5, 150, 400, calibrator_photons=1e6)
_DISC = Setup(Mode("MIRI", "F1000W", size_px=48), 1e8, 42900, 3e4)
_DITHERED = Setup(Mode("NIRCAM", "F480M", size_px=56), 1e7, 3400, dithers_px=_FOUR)
_CUBE = Setup(_F480M, 1e6, 150)
_GUIDED = Setup(Mode("NIRCAM", "F212N", size_px=48), 1e8, 67350)
# The noise of the background that was subtracted is measured on the sky, which needs room.
_SUBTRACTED = Setup(Mode("MIRI", "F1000W"), 1e7, 4350, 3e4)
_UNDERSAMPLED = Setup(Mode("NIRCAM", "F150W", size_px=48), 1e5, 100, 60, _FIVE, 1e6, 0.5)
_CLUMPED = Setup(_F444W, 1e6, 150, 400)


@dataclass(frozen=True)
class Galaxy:
    """A Sersic profile. The radius and the angle, east of north, are the major axis's."""

    half_light_mas: float
    axis_ratio: float
    position_angle_deg: float
    sersic_index: float


class Visit:
    """What a seed draws for a target and its calibrator, and the means to expose them."""

    def __init__(self, setup, seed, companions=()):
        self.setup, self.mode = setup, setup.mode
        self.rng, self.noise = (np.random.default_rng([seed, stream]) for stream in (30, 31))
        self.strength = _log_uniform(self.rng, 1 / 3, 3)
        self.roll_deg, self.angle_deg = self.rng.uniform(0, 360, 2)
        self.companions = [astuple(c) if is_dataclass(c) else c for c in companions]
        self.blur_mas = np.hypot(1, self.mode.diffusion_mas * (seed % 2))
        aims_px = self.mode.size_px // 2 + self.rng.uniform(-0.5, 0.5, 2) + setup.dithers_px
        apart_px = setup.apart_px * self.rng.uniform(-1, 1, 2)
        self.aims_px = {"target": aims_px, "calibrator": aims_px + apart_px}
        self.places_px = {
            star: aims + _POINTING_PX * self.rng.standard_normal(aims.shape)
            for star, aims in self.aims_px.items()
        }
        static = self.mode.static(self.rng)
        drifted = static + self.mode.drift(self.rng.integers(DRIFT_COUNT))
        self.draw = {
            star: partial(self.mode.imager(opd_nm), jitter_mas=self.blur_mas)
            for star, opd_nm in (("target", static), ("calibrator", drifted))
        }

    def offset_px(self, separation_mas, angle_deg):
        return self.mode.offset_px(separation_mas, angle_deg, self.roll_deg)

    def step_px(self, low_px, high_px):
        """A step of random length along the impostor's angle."""
        length_mas = _log_uniform(self.rng, low_px, high_px) * self.mode.pixel_mas.mean()
        return self.offset_px(length_mas, self.angle_deg)

    def ellipse(self, visibility, radius_mas, axis_ratio):
        """The shape of a round source, `visibility` of cycles per radius, flattened on the sky."""
        major = self.offset_px(radius_mas, self.angle_deg)
        minor = self.offset_px(radius_mas * axis_ratio, self.angle_deg + 90)
        return lambda x, y: visibility(
            np.hypot(x * major[0] + y * major[1], x * minor[0] + y * minor[1])
        )

    def light(self, star, dither=0, moved_px=0, shape=None, smear=None):
        """Expected electrons. `shape` is the primary's; `smear` is that of a point."""
        at_px, draw = self.places_px[star][dither] + moved_px, self.draw[star]
        image = draw(at_px, shape=shape or smear)
        if star == "calibrator":
            return (self.setup.calibrator_photons or self.setup.photons) * image
        for separation_mas, angle_deg, contrast in self.companions:
            image += draw(at_px + self.offset_px(separation_mas, angle_deg), shape=smear) / contrast
        return self.setup.photons * image

    def exposure(self, star, electrons, dither=0):
        return self.mode.observed(
            f"{star}{dither}",
            electrons + self.setup.sky_e,
            self.noise,
            self.setup.read_variance,
            self.roll_deg,
            star=star,
            commanded_px=self.aims_px[star][dither],
        )

    def exposures(self, star, **options):
        """One for each dither, with these options of `light`."""
        dithers = range(len(self.setup.dithers_px))
        return [self.exposure(star, self.light(star, n, **options), n) for n in dithers]

    def subtracted(self, star, negative):
        """Less a background frame that held these electrons too. ERR lacks that frame's noise."""
        exposure = self.exposure(star, self.light(star))
        background = self.exposure(star, negative).pixels.planes["SCI"]
        planes = exposure.pixels.planes | {"SCI": exposure.pixels.planes["SCI"] - background}
        return replace(exposure, pixels=BackgroundSubtracted(ArrayPixels(planes)))


def _log_uniform(rng, low, high):
    return float(low * (high / low) ** rng.random())


def sersic(index):
    """V(k) = the integral of J0(2 pi k r) over the light, for r in half-light radii, out to 12."""
    edges = np.r_[0, np.geomspace(1e-3, 12, 600)]
    within = special.gammainc(2 * index, special.gammaincinv(2 * index, 0.5) * edges ** (1 / index))
    radii, shares = (edges[1:] + edges[:-1]) / 2, np.diff(within) / within[-1]

    def visibility(cycles):
        table = cycles.max() * np.linspace(0, 1, 300) ** 2
        return np.interp(cycles, table, special.j0(2 * np.pi * np.outer(table, radii)) @ shares)

    return visibility


def _with_galaxy(visit, truth):
    shape = visit.ellipse(sersic(truth.sersic_index), truth.half_light_mas, truth.axis_ratio)
    return visit.exposures("target", shape=shape), visit.exposures("calibrator")


def galaxy(seed, companions=()):
    """An exponential disc with a half-light radius of about 83 mas, and no star."""
    visit = Visit(_FAINT, seed, companions)
    truth = Galaxy(83 * visit.strength, visit.rng.uniform(0.2, 1), visit.angle_deg % 180, 1)
    return _with_galaxy(visit, truth)


def _disc(host, seed, companions=()):
    """An inclined ring, 100 to 250 mas in radius, with about 3% of its star's light."""
    visit = Visit(_DISC, seed, companions)
    radius_mas, axis_ratio = _log_uniform(visit.rng, 100, 250), visit.rng.uniform(0.2, 0.8)
    shape = visit.ellipse(
        lambda k: 1 + 0.03 * visit.strength * special.j0(2 * np.pi * k), radius_mas, axis_ratio
    )
    return tuple(
        visit.exposures(star, shape=shape if star == host else None)
        for star in ("target", "calibrator")
    )


def slip_in_dither(seed, companions=()):
    """In one of four dithers the star sits about a pixel away for about a fifth of the time."""
    visit = Visit(_DITHERED, seed, companions)
    spoilt, share = visit.rng.integers(len(_FOUR)), 0.2 * visit.strength
    still, slipped = (visit.light("target", spoilt, px) for px in (0, visit.step_px(0.7, 1.5)))
    targets = visit.exposures("target")
    targets[spoilt] = visit.exposure("target", (1 - share) * still + share * slipped, spoilt)
    return targets, visit.exposures("calibrator")


def slip_in_cube(seed, companions=()):
    """The same for about 30% of one to three successive integrations in ten."""
    visit = Visit(_CUBE, seed, companions)
    first, count, shares = visit.rng.integers(8), visit.rng.integers(1, 4), np.zeros((10, 1, 1))
    shares[first : first + count] = 0.3 * visit.strength
    return _slipped_cube(visit, shares)


def slip_in_short_cube(seed, companions=()):
    """The same in one integration of two, where no majority tells which is spoilt."""
    visit = Visit(_CUBE, seed, companions)
    shares = 0.3 * visit.strength * np.eye(2)[visit.rng.integers(2), :, None, None]
    return _slipped_cube(visit, shares)


def _slipped_cube(visit, shares):
    still, slipped = (visit.light("target", 0, px) for px in (0, visit.step_px(0.7, 1.5)))
    return (
        [visit.exposure("target", (1 - shares) * still + shares * slipped)],
        [visit.exposure("calibrator", np.ones_like(shares) * visit.light("calibrator"))],
    )


def shaky_guiding(seed, companions=()):
    """The target wanders along one line, by 1.7 to 7 mas rms."""
    visit = Visit(_GUIDED, seed, companions)
    rms_mas = _log_uniform(visit.rng, 5 / 3, 7)
    smear = visit.ellipse(lambda k: np.exp(-2 * (np.pi * k) ** 2), rms_mas, 0)
    return visit.exposures("target", smear=smear), visit.exposures("calibrator")


def negative_star(seed, companions=()):
    """The target's background held a star with about 1% of its light, 2 to 8 pixels away."""
    visit = Visit(_SUBTRACTED, seed, companions)
    star = visit.draw["target"](visit.places_px["target"][0] + visit.step_px(2, 8))
    negative = 0.01 * visit.strength * visit.setup.photons * star
    return [visit.subtracted("target", negative)], [visit.subtracted("calibrator", 0 * negative)]


def own_negative_image(seed, companions=()):
    """Each star's background held about a third of that star, 12 to 24 pixels away."""
    visit = Visit(_SUBTRACTED, seed, companions)
    step_px = visit.step_px(12, 24)
    return tuple(
        [visit.subtracted(star, visit.strength / 3 * visit.light(star, 0, step_px))]
        for star in ("target", "calibrator")
    )


def ray_in_dither(seed, companions=()):
    """In one of five dithers a jump is flagged, 2 to 6 pixels from the star.

    Its own slope is good. Each of its four neighbours has about 300 electrons more, and no flag.
    """
    visit = Visit(_UNDERSAMPLED, seed, companions)
    spoilt = visit.rng.integers(len(_FIVE))
    column, row = np.rint(visit.places_px["target"][spoilt] + visit.step_px(2, 6)).astype(int)
    electrons = visit.light("target", spoilt)
    electrons[row + np.array([0, 0, 1, -1]), column + np.array([1, -1, 0, 0])] += (
        300 * visit.strength
    )
    flags = np.zeros(electrons.shape, np.uint32)
    flags[row, column] = JUMP_DET
    targets, hit = visit.exposures("target"), visit.exposure("target", electrons, spoilt)
    targets[spoilt] = replace(hit, pixels=ArrayPixels(hit.pixels.planes | {"DQ": flags}))
    return targets, visit.exposures("calibrator")


def clump(seed, companions=()):
    """Two to four unflagged pixels side by side, 3 to 8 pixels from the star, in the only frame.

    Each holds about 1,500 electrons, or 1.3% of the star's peak.
    """
    visit = Visit(_CLUMPED, seed, companions)
    corner_px = np.rint(visit.places_px["target"][0] + visit.step_px(3, 8)).astype(int)
    square = np.roll([(0, 0), (1, 0), (1, 1), (0, 1)], visit.rng.integers(4), axis=0)
    columns, rows = (corner_px + square[: visit.rng.integers(2, 5)]).T
    electrons = visit.light("target")
    electrons[rows, columns] += 1500 * visit.strength * visit.rng.uniform(0.6, 1.4, len(rows))
    return [visit.exposure("target", electrons)], visit.exposures("calibrator")


KINDS = {
    "galaxy": galaxy,
    "disc_on_target": partial(_disc, "target"),
    "disc_on_calibrator": partial(_disc, "calibrator"),
    "slip_in_dither": slip_in_dither,
    "slip_in_cube": slip_in_cube,
    "slip_in_short_cube": slip_in_short_cube,
    "shaky_guiding": shaky_guiding,
    "negative_star": negative_star,
    "own_negative_image": own_negative_image,
    "ray_in_dither": ray_in_dither,
    "clump": clump,
}


def _faint_visit(seed):
    """F444W or F480M, with 2e4 to 5e5 photons."""
    rng = np.random.default_rng([seed, 32])
    mode, photons = rng.choice([_F444W, _F480M]), _log_uniform(rng, 2e4, 5e5)
    return Visit(replace(_FAINT, mode=mode, photons=photons), seed)


def compact_galaxy(seed):
    """Targets, calibrators and the `Galaxy`, of 0.15 to 0.8 lambda/D. Half are exponential."""
    visit = _faint_visit(seed)
    radius_mas = visit.rng.uniform(0.15, 0.8) * visit.mode.resolution_mas
    index = max(1.0, visit.rng.uniform(-2, 4))
    truth = Galaxy(radius_mas, visit.rng.uniform(0.2, 1), visit.angle_deg % 180, index)
    return *_with_galaxy(visit, truth), truth


def binary(seed):
    """Targets, calibrators and the `Companion`, at 0.6 to 6 lambda/D and about 8 sigma or more."""
    visit = _faint_visit(seed)
    separation_mas = _log_uniform(visit.rng, 0.6, 6) * visit.mode.resolution_mas
    faintest = _signal_to_noise(visit, visit.offset_px(separation_mas, visit.angle_deg)) / 8
    contrast = _log_uniform(visit.rng, 1, max(faintest, 1))
    truth = Companion(separation_mas, visit.angle_deg, contrast)
    visit.companions = [astuple(truth)]
    return visit.exposures("target"), visit.exposures("calibrator"), truth


def _signal_to_noise(visit, offset_px):
    """A faint companion's, times its contrast, with the sky and the star's flux and place free."""
    setup, steps_px = visit.setup, [offset_px, (0, 0), (0.05, 0), (0, 0.05)]
    companion, *stars = (visit.light("target", moved_px=step).ravel() for step in steps_px)
    ratio, floor = setup.photons / setup.calibrator_photons, setup.sky_e + setup.read_variance
    noise = np.sqrt(stars[0] * (1 + ratio) + floor * (1 + ratio**2))
    free, _ = np.linalg.qr(np.transpose([*stars, np.ones_like(noise)] / noise))
    signal = companion / noise
    return _SHARE_OF_BOUND * np.linalg.norm(signal - free @ (free.T @ signal))
