from types import SimpleNamespace

import numpy as np
import pytest

from mrop_plugin.core.units import ARCSEC
from mrop_plugin.products.picture import Picture
from mrop_plugin.products.summary import summary_figure

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def test_a_large_image_is_stretched_to_its_noise_and_keeps_its_points_with_east_to_the_left():
    residual = np.random.default_rng(0).normal(0, 1e-3, (1100, 1100))
    restored = residual.copy()
    restored[301, 701] = 2
    band = [SimpleNamespace(cycle=n, change=0.5**n, residual_rms=1 / n) for n in range(1, 5)]
    figure = summary_figure(restored, residual, 0.1 * ARCSEC, [band, [], band], "title")
    shown = figure.axes[0].images[0]
    assert shown.get_array().max() == 2 and abs(np.median(shown.get_array().data)) < 1e-4
    assert 0.1 < shown.norm(1e-3) - shown.norm(-1e-3) < 0.5
    assert shown.get_extent()[:2] == pytest.approx([55.05, -54.95])
    assert len(figure.axes[-1].lines) == 4


@pytest.mark.parametrize("value", [0, np.nan])
def test_blank_images_and_any_title_are_drawn(value):
    blank, title = np.full((16, 16), value), "$x_{ $ \\frac 漢\x1b\udcff" * 20
    history = [[SimpleNamespace(cycle=1, change=value, residual_rms=value)]]
    summary = Picture("summary_figure", (blank, blank, 1e-9, history, title))
    dirty = Picture("dirty_figure", (blank, blank, 0.01, title))
    assert summary.png()[:4] == dirty.png()[:4] == b"\x89PNG"
