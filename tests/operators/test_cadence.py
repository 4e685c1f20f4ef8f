"""`--max-interval`, and the shortest interval that an archive supports."""

from pathlib import Path

import numpy as np
import pytest

import mrop_plugin
from mrop_plugin import OptionError
from tests import reference, sets
from tests.sets import IMAGE, difference


@pytest.fixture(scope="module")
def fine(tmp_path_factory):
    """60 integrations of 8 s in one channel, in which no baseline moves half a cell."""
    seen = sets.observe(antennas=6, times=60, channels=1, interval=7.9966, flagged=0)
    return sets.write(tmp_path_factory.mktemp("fine") / "a.ms", seen)


@pytest.mark.parametrize(("limit", "rows"), [("1s", 1), (8, 1), ("16s", 2), ("0.5min", 3), (60, 7)])
def test_no_window_is_longer(limit, rows, fine, tmp_path):
    made = mrop_plugin.compress(fine, out=tmp_path / "a.mrop", max_interval=limit, **IMAGE)
    assert made.measurements == 15 * -(-60 // rows)
    assert made.shortest_interval_s == pytest.approx(rows * 7.9966)
    assert "the shortest interval is" in str(mrop_plugin.info(made.path))


@pytest.mark.parametrize("sensing", ["averaged", "mrop"])
def test_the_format_page_gives_the_same_windows_across_blocks(sensing, tmp_path):
    seen = sets.observe(times=200, channels=40, interval=20, width=1e6, antennas=4)
    ms = sets.write(tmp_path / "a.ms", seen.rows((seen.time - 5e9) % 900 < 500))
    options = {"sensing": sensing, "max_interval": 130, "memory": "1MB"}
    made = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", **options, size=16, cell=20)
    operator, image = mrop_plugin.open_archive(made.path).operator(), np.eye(16)
    assert difference(operator.model(image), reference.read(made.path)[0] @ image.ravel()) < 1e-4


def test_few_projections_support_only_long_intervals(fine, tmp_path):
    options = {"sensing": "mrop", "max_interval": 8, "overwrite": True, **IMAGE}
    for measurements, shortest in ((720, 7.9966), (180, 4 * 7.9966), (5, None)):
        made = mrop_plugin.compress(fine, out=tmp_path / "a", measurements=measurements, **options)
        assert made.shortest_interval_s == pytest.approx(shortest)


def test_plan_gives_the_price_in_bytes(fine, tmp_path):
    plan = mrop_plugin.plan(fine, max_interval="8s", **IMAGE)
    bounded = mrop_plugin.compress(fine, out=tmp_path / "a", max_interval="8s", **IMAGE)
    free = mrop_plugin.compress(fine, out=tmp_path / "b", **IMAGE)
    assert plan.max_interval_bytes == pytest.approx(bounded.bytes - free.bytes, rel=0.1)
    assert plan.recommended.shortest_interval_s == bounded.shortest_interval_s
    assert "--max-interval 8s makes the archive" in str(plan)
    assert mrop_plugin.plan(fine, **IMAGE).max_interval_bytes is None


def test_info_works_it_out_for_the_first_format():
    folder = Path(__file__).parents[1] / "archive/version1"
    assert mrop_plugin.info(folder / "classical.mrop").shortest_interval_s > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_interval": 0}, "above 0"),
        ({"max_interval": "1Hz"}, "a number and a unit"),
        ({"max_interval": 8, "sensing": "bda"}, "cannot be calibrated"),
    ],
)
def test_a_limit_that_cannot_be_met_is_refused(options, message, fine, tmp_path):
    with pytest.raises(OptionError, match=message):
        mrop_plugin.compress(fine, out=tmp_path / "a.mrop", **options)
