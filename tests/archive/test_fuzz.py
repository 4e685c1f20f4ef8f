"""Whatever bytes a decoder is given, it gives something sound or refuses, in little memory."""

import tracemalloc
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mrop_plugin.archive.codecs.packing import pack
from mrop_plugin.archive.codecs.rounding import rounded, unrounded
from mrop_plugin.archive.contents import read_contents
from mrop_plugin.sensing.streams import Streams

EDITS = st.lists(
    st.tuples(st.integers(0, 5000), st.integers(0, 3), st.binary(max_size=5)),
    min_size=1,
    max_size=4,
)


@pytest.fixture(scope="module", params=[1, 2], ids="version {}".format)
def stored(request, small_archive):
    first = Path(__file__).with_name("version1") / "averaged.mrop"
    block = read_contents(first if request.param == 1 else small_archive).partitions(0)[0].blocks[0]
    block.load()
    return block


def edited(packed, edits):
    content = bytearray(packed)
    for place, removed, added in edits:
        place %= len(content)
        content[place : place + removed] = added
    return np.frombuffer(content, np.uint8)


@contextmanager
def little_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@settings(max_examples=400)
@given(edits=EDITS)
def test_an_edited_block_is_sound_or_refused(edits, stored):
    packed, block = edited(stored.entry.read(), edits), None
    with little_memory(), suppress(ValueError):
        block = stored.coder.decode(packed, *stored.shape)
    if block:
        assert block.weights.shape == stored.shape and np.isfinite(block.weights).all()
        assert np.isfinite(block.uvw).all() and block.layer.max() < len(block.times)
        assert block.antenna2.max() < stored.coder.antennas and min(np.diff(block.baseline)) >= 0


@pytest.mark.parametrize("rows", [10**5, 10**8])
def test_a_block_that_is_said_to_be_vast_is_refused_before_it_is_made(rows, stored):
    with little_memory(), pytest.raises(ValueError):
        stored.coder.decode(stored.entry.read(), rows, stored.shape[1])


@given(edits=EDITS)
def test_edited_measurements_are_finite_or_refused(edits):
    streams, values = Streams.of(0, 0, ()), np.random.default_rng(0).normal(0, 300, 900)
    packed = edited(rounded(values.astype("f4").view("c8"), 1.0, streams), edits)
    with little_memory(), suppress(ValueError):
        assert np.isfinite(unrounded(packed, 450, "<c8", 1.0, streams)).all()


def test_a_plane_that_inflates_is_refused_at_its_stated_size():
    bomb = pack([np.resize(np.int8([1, -1, 3]), 40_000_000)])
    assert len(bomb) < 100_000
    with little_memory(), pytest.raises(ValueError, match="stated shape"):
        unrounded(bomb, 1000, "<c8", 1.0, Streams.of(0, 0, ()))
