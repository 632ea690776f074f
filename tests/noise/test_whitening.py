"""The structured joint whitening against the dense covariance, and excess scatter."""

import numpy as np
import pytest
import scipy.linalg

from kernel_stage.instruments._noise_terms import Effect
from kernel_stage.noise._effects import Errors
from kernel_stage.noise._excess import excess_scatter
from kernel_stage.noise._whitening import Update, inverse_root, joint_whitening, pivoted_root


def test_joint_whitening_inverts_the_dense_covariance():
    rng, size, pixels = np.random.default_rng(0), 6, 12
    # Latent variables: the detector's pixels, one drift, then each exposure's own noise.
    count = pixels + 2 + 6 * size

    def exposure(index, lit):
        own, flat, drift = (rng.standard_normal((size, n)) for n in (size, len(lit), 2))
        own += 3 * np.eye(size)
        dense = np.zeros((size, count))
        dense[:, lit], dense[:, pixels : pixels + 2] = 2 * flat, drift
        dense[:, pixels + 2 + index * size :][:, :size] = own
        effects = [
            Effect(own),
            Effect(flat, 2.0, "flat", np.array(lit)),
            Effect(drift, 1.0, "drift"),
        ]
        return Errors.of(effects), dense

    science = [exposure(i, lit) for i, lit in enumerate(([0, 1, 2], [2, 1, 5], [7, 8], [0, 11]))]
    calibrators = [exposure(4, [1, 3, 7]), exposure(5, [11, 9])]
    modes = [0, 0, 0, 1]
    factor = np.vstack([own[1] - calibrators[m][1] for own, m in zip(science, modes, strict=True)])
    roots, update = joint_whitening(
        [s[0] for s in science], [c[0] for c in calibrators], modes, [size] * 4
    )
    whitened = update((scipy.linalg.block_diag(*roots) @ factor).T)
    assert np.abs(whitened.T @ whitened - np.eye(4 * size)).max() < 0.01


@pytest.mark.parametrize(("rank", "symmetric"), [(3, True), (3, False), (30, False)])
def test_each_kind_of_update_whitens(rank, symmetric):
    factor = 5 * np.random.default_rng(0).standard_normal((20, rank))
    update = Update.for_noise(factor, symmetric)
    matrix = update(np.eye(20))
    assert matrix.T @ (np.eye(20) + factor @ factor.T) @ matrix == pytest.approx(
        np.eye(20), abs=1e-9
    )
    assert update.transposed(np.eye(20)) == pytest.approx(matrix.T)


def test_pivoting_whitens_and_drops_what_the_others_predict():
    factor = np.random.default_rng(0).standard_normal((12, 8)) * np.geomspace(1, 100, 12)[:, None]
    covariance = factor @ factor.T + 1e-6 * np.eye(12)
    root = pivoted_root(covariance, np.full(12, 1e-2))
    assert root @ covariance @ root.T == pytest.approx(np.eye(8), abs=1e-6)


def test_near_null_directions_are_dropped():
    root = inverse_root(np.diag([1.0, 4, 9, 1e-9]))
    assert root.shape == (3, 4)
    assert not root[:, 3].any()


@pytest.mark.parametrize("count", [3, 10, 300])
def test_excess_scatter(count):
    rng, size = np.random.default_rng(count), 100
    noise, direction = rng.standard_normal((count, size)), rng.standard_normal(size)
    pure = excess_scatter(noise - noise.mean(axis=0))
    assert pure.mixing.shape[1] == 0
    assert not pure.bulk_is_significant

    amplitudes = rng.standard_normal(count)
    amplitudes = 3 * (amplitudes - amplitudes.mean()) / amplitudes.std(ddof=1)
    deviations = noise - noise.mean(axis=0) + np.outer(amplitudes, direction)
    factor = deviations.T @ excess_scatter(deviations).mixing
    assert factor.shape[1] == 1
    assert np.linalg.norm(factor) == pytest.approx(3 * np.linalg.norm(direction), rel=0.1)
    assert abs(np.corrcoef(factor[:, 0], direction)[0, 1]) > 0.95

    louder = excess_scatter(2 * (noise - noise.mean(axis=0)))
    assert louder.bulk_is_significant
    assert louder.bulk == pytest.approx(4, rel=0.3)
