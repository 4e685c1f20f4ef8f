from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrop_plugin.coverage.block import Rows, assemble
from mrop_plugin.coverage.coding import Coder, rounded_weights
from mrop_plugin.coverage.packing import Unpacker, pack
from mrop_plugin.coverage.tracks import uvw_step
from mrop_plugin.geometry import Geometry
from tests import sets

FIELD = Geometry(512, 20 * sets.ARCSEC).field


@given(st.lists(st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(-3, 3)), min_size=1))
def test_packed_integers_come_back(lists):
    fields = Unpacker(pack(np.array(values, np.int64) for values in lists))
    assert [fields.take(len(values)).tolist() for values in lists] == lists


def test_packed_integers_cannot_declare_their_own_size():
    with pytest.raises(ValueError, match="shape"):
        Unpacker(np.frombuffer((10**15).to_bytes(8, "little") + b"\0", np.uint8)).take(3)


@given(st.lists(st.floats(2.0**-100, 2.0**100, width=32), min_size=1))
def test_weights_round_to_the_nearest_power_of_root_two(weights):
    found = rounded_weights(np.array([[0, *weights]]))[0]
    assert found[0] == 0
    np.testing.assert_allclose(found[1:], 2 ** (np.rint(2 * np.log2(weights)) / 2), rtol=1e-6)


def coded(seen):
    weights = np.where(seen.flag, 0, seen.weight).astype(np.float32)
    pair = seen.antenna1.astype(np.int32), seen.antenna2.astype(np.int32)
    block = assemble([Rows(seen.time, *pair, seen.uvw, seen.frequencies, weights, None)])
    coder = Coder(seen.frequencies, uvw_step(FIELD, seen.frequencies[-1]), len(seen.names))
    packed = coder.encode(block)
    return block, coder.decode(packed, *block.weights.shape), packed


@pytest.mark.parametrize("scatter", [0, 1e-7, 2e-4, 1])
def test_decoded_uvw_move_no_phase_at_the_edge(scatter):
    seen, rng = (
        sets.observe(antennas=12, times=50, interval=3000, flagged=0.8),
        np.random.default_rng(0),
    )
    block, decoded, _ = coded(replace(seen, uvw=seen.uvw * rng.normal(1, scatter, seen.uvw.shape)))
    for name in ("times", "layer", "antenna1", "antenna2", "frequencies", "weights"):
        assert np.array_equal(getattr(decoded, name), getattr(block, name))
    edge = FIELD.width / 2
    reach = np.array([edge, edge, 1 - np.sqrt(1 - 2 * edge**2)])
    assert (
        2 * np.pi * np.abs(decoded.uvw - block.uvw) * reach * seen.frequencies[-1] / sets.C
    ).max() < 4e-4


def test_smooth_tracks_take_under_a_bit_for_each_antenna_and_axis():
    import zlib

    seen = sets.observe(antennas=20, times=1500, channels=1, interval=10, flagged=0, sources=())
    packed = coded(replace(seen, weight=np.ones_like(seen.weight)))[2]
    assert 8 * len(zlib.compress(packed)) < 20 * 1500 * 3
