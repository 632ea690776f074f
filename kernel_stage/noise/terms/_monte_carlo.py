"""The covariance of pixel noise from simulated frames, as in paper 3.3."""

import zlib

import numpy as np

from kernel_stage.base import Array
from kernel_stage.noise.terms._context import Context
from kernel_stage.optics import apply_matrix

_BATCH = 2000


def sampled_factor(context: Context) -> Array:
    """A (p, p) factor of the covariance of noisy copies of the stamp, with exact phases."""
    stamp, jacobian = context.stamp, context.jacobian
    draws = context.settings.covariance_draws
    rng = np.random.default_rng([context.settings.seed, zlib.crc32(stamp.image.tobytes())])
    sigma = np.sqrt(stamp.noise.photon + stamp.noise.read)[jacobian.used]
    matrix = jacobian.measured(np.arange(len(sigma))) * sigma[:, None] / context.seen.ratio
    matrix = matrix.astype(np.complex64)
    kernel = context.view.setup.kernel.T.astype(np.float32)
    covariance = np.zeros((kernel.shape[1],) * 2)
    for start in range(0, draws, _BATCH):
        noise = rng.standard_normal((min(_BATCH, draws - start), len(sigma)), np.float32)
        phases = (np.angle(1 + apply_matrix(noise, matrix)) @ kernel).astype(float)
        covariance += phases.T @ phases / draws
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))
