"""The kernel model, against the linear theory and against full diffraction."""

from dataclasses import replace

import numpy as np
import pytest

from kernel_stage.instruments import Band, Disc, Pupil, find_instrument
from kernel_stage.optics._cache import Cache
from kernel_stage.optics._imaging import Imager
from kernel_stage.optics._model import Grid, kernel_model
from kernel_stage.optics._transfer import ModelStar

GREY = Grid(1.322 / 5)


def model_of(pupil_name, grid=GREY):
    return kernel_model(find_instrument("NIRISS", pupil=pupil_name).pupil, grid, Cache())


def interferometer_phases(model, pupil_phase):
    """Exact phases of the discrete array, by summing over every pair of cells."""
    field = model.transmission * np.exp(1j * pupil_phase)
    cell_at = {tuple(np.round(cell, 4) + 0): i for i, cell in enumerate(model.cells_m)}
    visibilities = np.zeros(len(model.baselines_m), complex)
    for row, baseline in enumerate(model.baselines_m):
        for first, place in enumerate(np.round(model.cells_m + baseline, 4) + 0):
            if (second := cell_at.get(tuple(place))) is not None:
                visibilities[row] += field[first] * field[second].conj()
    return np.angle(visibilities)


@pytest.mark.parametrize(
    ("pupil", "grid"),
    [("CLEARP", GREY), ("NRM", GREY), ("CLEAR", GREY), ("CLEARP", Grid(0.2, False))],
)
def test_kernel_cancels_the_transfer_matrix(pupil, grid):
    model = model_of(pupil, grid)
    assert np.abs(model.kernel @ model.transfer).max() < 1e-12
    assert np.allclose(model.kernel @ model.kernel.T, np.eye(len(model.kernel)))
    # Only the piston of the whole pupil leaves no trace.
    assert len(model.kernel) == len(model.baselines_m) - len(model.cells_m) + 1
    assert np.abs(model.kernel @ model.baselines_m).max() < 1e-10  # so a shift has no kernel phase


def test_kernel_of_some_baselines_still_cancels():
    model = model_of("CLEARP")
    fewer = model.keeping(np.hypot(*model.baselines_m.T) < 5.5)
    assert 0 < len(fewer.kernel) < len(model.kernel)
    assert np.abs(fewer.kernel @ fewer.transfer).max() < 1e-12


def test_residual_is_cubic_in_the_aberration():
    model = model_of("CLEARP", Grid(0.5))
    shape = np.random.default_rng(1).standard_normal(len(model.cells_m))
    phases = [interferometer_phases(model, rms * shape) for rms in (0.02, 0.04, 0.08)]
    assert np.allclose(phases[0], 0.02 * model.transfer @ shape, atol=1e-4)
    residuals = [np.linalg.norm(model.kernel @ phase) for phase in phases]
    assert np.log2(np.array(residuals[1:]) / residuals[:-1]) == pytest.approx([3, 3], abs=0.05)


def test_grey_cells_hold_the_open_area():
    model = model_of("CLEAR")
    cell_m2 = abs(np.linalg.det(GREY.basis_m))
    assert model.transmission.sum() * cell_m2 == pytest.approx(25.8, rel=0.01)


def test_model_star_and_imager_give_the_airy_pattern():
    from scipy.special import j1

    pupil = Pupil(diameter_m=6.0, openings=(Disc(3.0),))
    band, pixel_mas = Band("line", 4e-6, 4e-6, 4e-6), 8.0
    y, x = np.mgrid[:121, :121]
    argument = np.pi * 6 / 4e-6 * np.radians(np.hypot(x - 58.3, y - 61.6) * pixel_mas / 3.6e6)
    peak = np.pi / 4 * (6 / 4e-6 * np.radians(pixel_mas / 3.6e6)) ** 2
    airy = peak * (2 * j1(argument) / argument) ** 2
    matrix = pixel_mas * np.eye(2)
    drawn = Imager(pupil, band, matrix, (121, 121)).image(np.zeros((8, 8)), [(58.3, 61.6, 1)])
    assert np.abs(drawn - airy).max() < 0.01 * peak
    assert np.abs(ModelStar(pupil, band, matrix, 121).image(58.3, 61.6) - airy).max() < 0.01 * peak


def test_a_moved_mask_changes_the_model():
    pupil = find_instrument("NIRISS", "F480M").pupil
    moved = kernel_model(replace(pupil, mask_offset_m=(0.2, 0.0)), GREY, Cache())
    light_centre_m = np.average(moved.cells_m, axis=0, weights=moved.transmission)
    assert light_centre_m[0] < -0.01  # the obstruction went towards +x
