"""However a band is cut into chunks, its operator is the same."""

import numpy as np
import pytest

import mrop_plugin
from mrop_plugin.operators import cutting
from tests import partitioned, sets
from tests.sets import difference

SEEN = sets.observe(antennas=24, times=48, channels=8, interval=300.0)


class Watching(mrop_plugin.WGridder):
    """It notes the range of |w| in each call that degrids."""

    def degrid(self, image, uvw, *rest):
        vars(self).setdefault("ranges", []).append(np.ptp(abs(uvw[:, 2])))
        return super().degrid(image, uvw, *rest)


@pytest.fixture(scope="module", params=["averaged", "mrop", "classical", "crop"])
def archive(request, tmp_path_factory):
    ms = sets.write(tmp_path_factory.mktemp("cutting") / "a.ms", SEEN)
    options = {"sensing": request.param, "memory": "5MB", "size": 128}
    return mrop_plugin.open_archive(
        partitioned.compress(ms, ms.with_suffix(".mrop"), **options).path
    )


def test_a_large_image_is_cut_by_w_so_that_calls_share_few_planes(archive, monkeypatch):
    image, spent = np.random.default_rng(0).normal(size=(128, 128)), {}
    whole = archive.operator(gridder=mrop_plugin.WGridder(image.shape, archive.cell))
    for cut, from_pixels in (("by time", 512**2), ("by w", 0)):
        monkeypatch.setattr(cutting, "_THREADED_PIXELS", from_pixels)
        gridder = Watching(image.shape, archive.cell)
        operator = archive.operator(gridder=gridder, memory="1MB", threads=1)
        assert difference(operator.model(image), whole.model(image)) < 1e-4
        spent[cut] = sum(gridder.ranges) / np.ptp(abs(SEEN.uvw[:, 2]))
        assert len(gridder.ranges) > 3
        assert difference(operator.dirty(), whole.dirty()) < 1e-4
        assert difference(operator.hessian(image), whole.hessian(image)) < 1e-4
        assert difference(operator.measurements, whole.measurements) < 1e-6
    assert spent["by w"] < 2 and spent["by time"] > 3 * spent["by w"]


def test_normalised_batches_are_never_cut_apart(tmp_path, monkeypatch):
    ms, out = sets.write(tmp_path / "a.ms", SEEN.rows(slice(8000))), tmp_path / "x.mrop"
    mrop_plugin.compress(ms, out=out, sensing="crop", normalise_batches=True, **sets.IMAGE)
    expected = mrop_plugin.open_archive(out).operator().dirty()
    monkeypatch.setattr(cutting, "_THREADED_PIXELS", 0)
    assert difference(mrop_plugin.open_archive(out).operator(memory="1MB").dirty(), expected) < 1e-6
