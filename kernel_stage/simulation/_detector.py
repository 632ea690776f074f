"""From expected photons to the planes of a calibrated product."""

from dataclasses import dataclass, replace

import numpy as np

from kernel_stage.base import Array
from kernel_stage.instruments import DO_NOT_USE
from kernel_stage.simulation._scene import Scene


@dataclass(frozen=True, eq=False)
class SimulatedDetector:
    """What exposures on the same pixels share: flat errors, a fixed pattern and bad pixels."""

    scene: Scene
    gain: float
    flat: Array
    pattern_e: Array  # in each integration
    dead: Array  # flat indices
    hot: Array

    @classmethod
    def draw(cls, scene: Scene, gain: float, rng: np.random.Generator) -> "SimulatedDetector":
        """A random one."""
        flat = 1 + scene.flat_error * scene.noise * rng.standard_normal(scene.shape)
        faulty = rng.choice(flat.size, scene.bad_pixels + scene.hot_pixels, replace=False)
        pattern_e = scene.fixed_pattern_e * scene.noise * rng.standard_normal(scene.shape)
        return cls(scene, gain, flat, pattern_e, *np.split(faulty, [scene.bad_pixels]))

    def moved(self, columns: int, rng: np.random.Generator) -> "SimulatedDetector":
        """The frame that starts so many columns further on, and shares the pixels that overlap."""
        fresh, width = self.draw(self.scene, self.gain, rng), self.scene.shape[1]
        if columns >= width:
            return fresh

        def slid(old: Array, new: Array) -> Array:
            return np.hstack([old[:, columns:], new[:, :columns]])

        # Faulty pixels that leave on one side enter on the other, which keeps their number.
        dead, hot = (i - i % width + (i - columns) % width for i in (self.dead, self.hot))
        flat, pattern_e = slid(self.flat, fresh.flat), slid(self.pattern_e, fresh.pattern_e)
        return replace(self, flat=flat, pattern_e=pattern_e, dead=dead, hot=hot)

    def planes(self, photons: Array, rng: np.random.Generator) -> dict[str, Array]:
        """SCI, DQ and the errors in DN/s, for these expected photons in the whole exposure."""
        scene = self.scene
        frames = scene.integrations if scene.cube else 1
        seconds, shape = scene.seconds / frames, (frames, *scene.shape)
        light = photons / frames + scene.sky_e_per_s * seconds
        dark = scene.dark_e_per_s * seconds
        read_variance = scene.read_noise_e**2 * scene.integrations / frames
        electrons = np.broadcast_to(light * self.flat + dark, shape).copy()
        if scene.noise:
            electrons = rng.poisson(electrons.clip(0)).astype(float)
            electrons += np.sqrt(read_variance) * rng.standard_normal(shape)
        electrons -= dark
        electrons.reshape(frames, -1)[:, self.hot] += light.max() * np.geomspace(
            0.02, 3, len(self.hot)
        )
        electrons.reshape(frames, -1)[:, self.dead] = np.nan
        # As in the pipeline, photon noise is estimated from the mean rate that was measured.
        rate = electrons.mean(axis=0)
        variances = {
            "VAR_POISSON": rate.clip(0) + dark,
            "VAR_RNOISE": np.full(scene.shape, read_variance),
            "VAR_FLAT": (scene.flat_error * rate) ** 2,
        }
        electrons += self.pattern_e * scene.integrations / frames
        unit = self.gain * seconds
        planes = {"SCI": electrons / unit, "ERR": np.sqrt(sum(variances.values())) / unit}
        planes |= {name: variance / unit**2 for name, variance in variances.items()}
        typed: dict[str, Array] = {
            name: np.broadcast_to(plane, shape).astype(np.float32) for name, plane in planes.items()
        }
        typed["DQ"] = np.isnan(electrons).astype(np.uint32) * np.uint32(DO_NOT_USE)
        return typed if scene.cube else {name: plane[0] for name, plane in typed.items()}
