"""ducc0's limits, against direct sums."""

import numpy as np
import pytest

from mrop_plugin import DataError, WGridder
from mrop_plugin.gridding import wgridder
from tests import sets
from tests.sets import C, difference

CELL = 1e-4
GRIDDER = WGridder((16, 16), CELL)
UVW = np.array([[200.0, -150, 30], [-90, 310, -60]])
POINT = np.zeros((16, 16))
POINT[11, 3] = 1


def fringes(frequencies):
    east, north = 5 * CELL, 3 * CELL
    metres = UVW @ [east, north, np.sqrt(1 - east**2 - north**2) - 1]
    return np.exp(2j * np.pi * np.outer(metres, frequencies) / C)


@pytest.mark.parametrize("channels", [65_535, 65_536, 140_000])
def test_any_number_of_channels(channels):
    frequencies = np.linspace(1e9, 2e9, channels)
    rng = np.random.default_rng(0)
    mask, scale = rng.random((2, channels)) < 0.9, np.linspace(1, 10, channels)
    expected = fringes(frequencies)
    assert difference(GRIDDER.degrid(POINT, UVW, frequencies, mask), expected * mask) < 1e-4
    peak = GRIDDER.grid(expected * scale, UVW, frequencies, mask)[11, 3]
    assert peak == pytest.approx((mask * scale).sum(), rel=1e-3)


def test_values_whose_squares_underflow_are_gridded():
    frequencies = np.array([1e9, 2e9])
    assert GRIDDER.grid(1e-26 * fringes(frequencies), UVW, frequencies)[
        11, 3
    ] * 1e26 == pytest.approx(4, rel=1e-4)


def test_rows_with_no_uvw_are_left_out():
    frequencies, uvw = np.array([1e9]), np.r_[UVW, [[np.nan, 0, np.inf]]]
    expected = np.r_[fringes(frequencies), [[0]]]
    assert difference(GRIDDER.degrid(POINT, uvw, frequencies), expected) < 1e-4
    assert GRIDDER.grid(expected + (expected == 0), uvw, frequencies)[11, 3] == pytest.approx(
        2, rel=1e-4
    )


def test_an_absurd_w_is_refused():
    with pytest.raises(DataError, match="w-planes"):
        GRIDDER.degrid(POINT, UVW * (1, 1, 1e11), np.array([1e9]))


def test_a_psf_in_facets_is_the_direct_sum(monkeypatch):
    monkeypatch.setattr(wgridder, "_IN_FACETS", 0)
    seen = sets.observe(times=4)
    seen = sets.replace(seen, uvw=seen.uvw * (1, 1, 0))
    weights = np.where(seen.flag, 0, seen.weight)
    gridder = wgridder.LeanGridder((72, 72), sets.CELL * sets.ARCSEC, w_term=False)
    found = gridder.grid(weights * seen.data, seen.uvw, seen.frequencies) / weights.sum()
    assert sets.difference(found, seen.dirty(72)) < 2e-5
