import math

import numpy as np
import pytest

from mrop_plugin.core.errors import DataError
from mrop_plugin.simulation.metrics import log_snr, relative_error, snr

TRUTH = np.array([[2.0, 0.2], [0.01, 0.0]])


def test_a_tenth_off_is_twenty_decibels():
    assert snr(1.1 * TRUTH[None, None], TRUTH) == pytest.approx(20)
    assert snr(TRUTH, TRUTH) == math.inf


def test_log_snr_is_the_snr_after_the_papers_mapping():
    def rlog(image):
        return 2 / np.log10(100) * np.log10(100 / 2 * image + 1)

    estimate = TRUTH + 0.01
    assert log_snr(estimate, TRUTH, 100) == pytest.approx(snr(rlog(estimate), rlog(TRUTH)))


def test_relative_error_is_zero_under_the_faint_level():
    np.testing.assert_allclose(relative_error(0.75 * TRUTH, TRUTH, 100), [[0.25, 0.25], [0, 0]])


def test_shapes_must_match():
    with pytest.raises(DataError, match="shape"):
        snr(TRUTH[0], TRUTH)
