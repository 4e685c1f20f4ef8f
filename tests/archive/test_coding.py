from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrop_plugin.archive.codecs.coding import Coder
from mrop_plugin.archive.codecs.levels import rounded_weights
from mrop_plugin.archive.codecs.packing import Unpacker, pack
from mrop_plugin.archive.codecs.tracks import uvw_step
from mrop_plugin.core.block import Rows, assemble
from mrop_plugin.core.geometry import Geometry
from tests import reference, sets

FIELD = Geometry(512, 20 * sets.ARCSEC).fov


@given(st.lists(st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(-3, 3)), min_size=1))
def test_packed_integers_come_back(lists):
    fields = Unpacker(pack(np.array(values, np.int64) for values in lists))
    assert [fields.take(len(values)).tolist() for values in lists] == lists


@given(
    shape=st.tuples(st.integers(1, 40), st.integers(1, 40)),
    kind=st.sampled_from([bool, np.int16, np.int64]),
    share=st.sampled_from([0, 0.02, 0.5, 1]),
    summed=st.sets(st.sampled_from([0, 1])),
)
def test_tables_come_back_and_a_stranger_reads_them(shape, kind, share, summed):
    rng = np.random.default_rng(0)
    table = rng.integers(-300, 300, shape) * (rng.random(shape) < share)
    for axis in summed:
        table = table.cumsum(axis)
    table = (table % 2 if kind is bool else table).astype(kind)
    packed = pack([table])
    assert np.array_equal(Unpacker(packed).take(*shape, kind=kind), table)
    assert np.array_equal(
        reference.Fields(packed).take(*shape, flags=kind is bool).astype(kind), table
    )


def test_packed_integers_cannot_declare_their_own_size():
    with pytest.raises(ValueError, match="shape"):
        Unpacker(pack([np.ones(10**7, np.int16).cumsum(dtype=np.int16)])).take(3)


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
    seen = sets.observe(antennas=20, times=1500, channels=1, interval=10, flagged=0, sources=())
    assert 8 * len(coded(replace(seen, weight=np.ones_like(seen.weight)))[2]) < 20 * 1500 * 3


def with_product_weights(scatter=0.0):
    """A factor for each antenna and time, and one for each channel."""
    seen = sets.observe(antennas=20, times=30, channels=64, flagged=0, sources=())
    rng, moment = np.random.default_rng(0), np.unique(seen.time, return_inverse=True)[1]
    antenna, channel = rng.lognormal(0, 0.3, (20, 30)), rng.lognormal(3, 0.5, 64)
    rows = antenna[seen.antenna1, moment] * antenna[seen.antenna2, moment]
    weight = np.outer(rows, channel) * rng.lognormal(0, scatter, seen.weight.shape)
    return replace(seen, weight=weight), moment


@pytest.mark.parametrize(("scatter", "bits"), [(0, 0.07), (0.03, 0.1)])
def test_weights_near_a_product_take_few_bits_and_hardly_change(scatter, bits):
    block, decoded, packed = coded(with_product_weights(scatter)[0])
    assert 8 * len(packed) < bits * block.weights.size
    assert np.log(decoded.weights / block.weights).std() < 0.03 + scatter


@pytest.mark.parametrize("scatter", [0.1, 0.3, 30])
def test_no_weight_moves_by_more_than_a_quarter_of_an_octave(scatter):
    seen = with_product_weights(scatter)[0]
    flag = np.random.default_rng(1).random(seen.flag.shape) < 0.2
    block, decoded, _ = coded(replace(seen, weight=seen.weight.clip(1e-30, 1e30), flag=flag))
    usable = block.weights > 0
    assert np.array_equal(decoded.weights > 0, usable)
    assert abs(np.log2(decoded.weights[usable] / block.weights[usable])).max() < 0.2501


def test_weights_do_not_depend_on_where_blocks_end():
    seen, moment = with_product_weights(0.05)
    whole, part = (coded(own)[1] for own in (seen, seen.rows(moment >= 17)))
    assert np.array_equal(whole.weights[whole.layer >= 17], part.weights)


def test_flags_in_runs_take_few_bits():
    seen, moment = with_product_weights()
    flag, bare = seen.flag.copy(), len(coded(seen)[2])
    flag[(seen.antenna1 < 3) & (moment > 8), 20:45] = flag[moment % 7 == 0, 50:] = True
    flag[seen.antenna2 == 11, 3] = True
    block, decoded, packed = coded(replace(seen, flag=flag))
    assert np.array_equal(decoded.weights > 0, block.weights > 0)
    assert 8 * (len(packed) - bare) < 0.02 * flag.size


def test_uvw_of_times_that_jitter_cost_little_more():
    exact = sets.observe(antennas=20, times=300, channels=1, interval=10, flagged=0, sources=())
    exact = replace(exact, weight=np.ones_like(exact.weight))
    jitter = np.random.default_rng(0).uniform(-3, 3, 300).repeat(190)
    late = replace(exact, time=exact.time + jitter)
    # Each time costs its own six bytes and a delay; 57 positions would cost a byte each.
    assert len(coded(late)[2]) - len(coded(exact)[2]) < 300 * 20
