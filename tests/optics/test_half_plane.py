"""The half image of real fields, against the camera's whole one."""

import numpy as np
import pytest

from kernel_stage.instruments import find_instrument
from kernel_stage.optics import PUPIL_SAMPLES, Camera, Window, power_law, raster
from kernel_stage.optics._ensemble import _aberrated
from kernel_stage.optics._half_plane import HalfPlane


def test_aberrated_visibilities_and_their_slopes():
    mode, rng = find_instrument("NIRISS", "F444W"), np.random.default_rng(0)
    camera = Camera(mode.pupil.diameter_m, mode.band, Window(7 * mode.resolution_mas))
    baselines_m, clear = rng.uniform(-3, 3, (30, 2)), raster(mode.pupil, PUPIL_SAMPLES)
    static, *drifts = power_law(mode.pupil, PUPIL_SAMPLES, 9, 2.5, rng)

    def seen(opd_nm):
        image = sum(
            weight * np.abs(camera.focus(clear * np.exp(2e-9j * np.pi * opd_nm / at_m), at_m)) ** 2
            for at_m, weight in camera.colours()
        )
        return camera.transform(baselines_m)(camera.weights * image)

    half = HalfPlane.of(camera, baselines_m)
    (before,), (slopes,) = _aberrated(half, clear[None], 200 * static[None], np.array([drifts]))
    assert before == pytest.approx(seen(200 * static), rel=1e-4)
    for drift, slope in zip(drifts, slopes, strict=True):
        numeric = (seen(200 * static + 5 * drift) - seen(200 * static - 5 * drift)) / 10
        assert np.linalg.norm(slope - numeric) < 1e-3 * np.linalg.norm(numeric)
