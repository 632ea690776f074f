"""The waves of the direct transform, against their formula."""

import numpy as np
import pytest

from kernel_stage.optics._fourier import ramps


@pytest.mark.parametrize("length", [1, 2, 3, 64, 65, 500])
def test_ramps_are_the_exponentials(length):
    axis, frequencies = 0.5 * np.arange(length) - 17.3, np.linspace(-0.9, 0.9, 7)
    expected = np.exp(-2j * np.pi * np.outer(axis, frequencies))
    np.testing.assert_allclose(ramps(axis, frequencies), expected, atol=1e-11, rtol=0)
