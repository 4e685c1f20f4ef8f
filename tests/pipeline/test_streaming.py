import tracemalloc

import pytest

import mrop_plugin
from tests import sets
from tests.sets import IMAGE, difference


@pytest.mark.parametrize("sensing", ["mrop", "crop", "classical", "dirty"])
def test_chunks_that_are_not_kept_give_the_same_operator(sensing, tmp_path):
    ms, out = sets.write(tmp_path / "a.ms", sets.observe(12, 80, 9)), tmp_path / "x.mrop"
    mrop_plugin.compress(ms, out=out, sensing=sensing, memory="2MB", **IMAGE)
    archive = mrop_plugin.open_archive(out)
    roomy, tight = archive.operator(threads=3), archive.operator(threads=2, memory="1MB")
    image = roomy.dirty()
    assert difference(tight.dirty(), image) < 1e-6
    assert difference(tight.model(image), roomy.model(image)) < 1e-6
    assert difference(tight.dirty(roomy.measurements), image) < 1e-6


@pytest.mark.parametrize("sensing", ["mrop", "classical"])
def test_allocations_do_not_follow_the_visibilities(sensing, tmp_path):
    def peak(times):
        seen = sets.observe(8, times, 16, interval=20000 / times, width=1e6)
        ms, out = sets.write(tmp_path / f"{times}.ms", seen), tmp_path / f"{times}.mrop"
        tracemalloc.start()
        mrop_plugin.compress(ms, out=out, sensing=sensing, memory="2MB", threads=1, **IMAGE)
        mrop_plugin.open_archive(out).operator(memory="2MB", threads=1).dirty()
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(10)
    assert peak(800) < 1.5 * peak(160)
