"""From expected photons to the planes of a calibrated product."""

from dataclasses import dataclass

import numpy as np

from kernel_stage.base import Array
from kernel_stage.instruments import DO_NOT_USE
from kernel_stage.simulation._scene import Scene


@dataclass(frozen=True, eq=False)
class SimulatedDetector:
    """What target and calibrators share: the flat field's errors and the bad pixels."""

    scene: Scene
    gain: float
    flat: Array
    dead: Array  # flat indices
    hot: Array

    @classmethod
    def draw(cls, scene: Scene, gain: float, rng: np.random.Generator) -> "SimulatedDetector":
        """A random one."""
        flat = 1 + scene.flat_error * scene.noise * rng.standard_normal(scene.shape)
        faulty = rng.choice(flat.size, scene.bad_pixels + scene.hot_pixels, replace=False)
        return cls(scene, gain, flat, faulty[: scene.bad_pixels], faulty[scene.bad_pixels :])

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
        unit = self.gain * seconds
        planes = {"SCI": electrons / unit, "ERR": np.sqrt(sum(variances.values())) / unit}
        planes |= {name: variance / unit**2 for name, variance in variances.items()}
        typed: dict[str, Array] = {
            name: np.broadcast_to(plane, shape).astype(np.float32) for name, plane in planes.items()
        }
        typed["DQ"] = np.isnan(electrons).astype(np.uint32) * np.uint32(DO_NOT_USE)
        return typed if scene.cube else {name: plane[0] for name, plane in typed.items()}
