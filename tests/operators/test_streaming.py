import tracemalloc

import pytest

import mrop_plugin
from mrop_plugin.compression import scope
from tests import sets
from tests.sets import IMAGE, difference


@pytest.mark.parametrize("sensing", ["averaged", "mrop", "crop", "classical", "dirty"])
def test_chunks_that_are_not_kept_give_the_same_operator(sensing, tmp_path):
    ms, out = sets.write(tmp_path / "a.ms", sets.observe(12, 80, 9)), tmp_path / "x.mrop"
    mrop_plugin.compress(ms, out=out, sensing=sensing, memory="2MB", **IMAGE)
    archive = mrop_plugin.open_archive(out)
    roomy, tight = archive.operator(threads=3), archive.operator(threads=2, memory="1MB")
    image = roomy.dirty()
    assert difference(tight.dirty(), image) < 1e-6
    assert difference(tight.model(image), roomy.model(image)) < 1e-6
    assert difference(tight.dirty(roomy.measurements), image) < 1e-6


@pytest.mark.parametrize(
    "options",
    [{"sensing": "averaged", "average": 0.002}, {"sensing": "mrop"}, {"sensing": "classical"}],
    ids=str,
)
def test_allocations_stay_within_a_budget_that_the_data_exceed(options, tmp_path, monkeypatch):
    """With so little averaging, nearly every visibility is a bin."""
    monkeypatch.setattr(scope, "_MOST_BINS", 2**15)

    def run(ms):
        out, limits = tmp_path / "x.mrop", {"memory": "6MB", "threads": 1}
        mrop_plugin.compress(ms, out=out, overwrite=True, **options, **limits, **IMAGE)
        mrop_plugin.open_archive(out).operator(**limits).dirty()

    seen = sets.observe(30, 120, 16, interval=20, width=1e6, sources=())
    assert seen.data.size * 8 > 6e6
    ms = sets.write(tmp_path / "a.ms", seen)
    # Loading the kernels allocates too.
    run(sets.write(tmp_path / "b.ms", seen.rows(slice(0, 5000))))
    tracemalloc.start()
    run(ms)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6e6
