"""The series in w, against direct sums."""

import numpy as np
import pytest

from mrop_plugin.gridding import wgridder
from mrop_plugin.gridding.series import SeriesGridder
from tests.sets import C, difference

CELL, FREQUENCIES = 3e-3, np.array([0.7, 0.85, 1.0]) * C


def observed(shape, z, reach=0.5, rows=150):
    """UVW that `reach` so many cycles a pixel, with the corners of that range; a mask; a matrix."""
    rng, (ny, nx) = np.random.default_rng(0), shape
    y, x = np.indices(shape).reshape(2, -1)
    east, north = (nx // 2 - x) * CELL, (y - ny // 2) * CELL
    lmn = np.array([east, north, np.sqrt(1 - east**2 - north**2) - 1])
    parts = rng.uniform(-1, 1, (rows, 3))
    parts[:5] = (1, 1, 1), (-1, 1, -1), (0, -1, 1), (0, 0, 0), (1, -1, 0)
    uvw = 0.999999 * parts * (reach / CELL, reach / CELL, z / np.pi / -lmn[2].min())
    mask = rng.random((rows, 3)) < 0.8
    mask[:5] = True
    matrix = np.exp(2j * np.pi * (uvw @ lmn)[:, None] * (FREQUENCIES / C)[:, None])
    return uvw, mask, matrix * mask[..., None]


def errors(gridder, uvw, mask, matrix, threads=1):
    rng = np.random.default_rng(1)
    image, values = rng.normal(size=gridder.shape), rng.normal(size=(*mask.shape, 2)) @ [1, 1j]
    found = gridder.degrid(image, uvw, FREQUENCIES, mask, threads)
    back = gridder.grid(values, uvw, FREQUENCIES, mask, threads)
    expected = matrix @ image.ravel(), np.tensordot(values.conj(), matrix, 2).real
    pairs = zip((found, back.ravel()), expected, strict=True)
    return [np.linalg.norm(one - other) / np.linalg.norm(other) for one, other in pairs]


@pytest.fixture
def alone(monkeypatch):
    """ducc0's gridder may not be called."""
    monkeypatch.setattr(wgridder, "_call", None)


@pytest.mark.parametrize("accuracy", [1e-2, 3e-3, 5e-4, 1e-4, 1e-5])
@pytest.mark.parametrize("z", [0, 0.3, 4, 16])
def test_it_is_as_accurate_as_asked(alone, accuracy, z):
    gridder = SeriesGridder((40, 40), CELL, accuracy)
    assert max(errors(gridder, *observed(gridder.shape, z))) < accuracy


@pytest.mark.parametrize("shape", [(32, 32), (33, 47), (70, 35)])
@pytest.mark.parametrize("reach", [0.01, 0.45, 0.5])
@pytest.mark.parametrize("threads", [1, 3])
def test_any_shape_and_coverage(alone, shape, reach, threads):
    assert max(errors(SeriesGridder(shape, CELL), *observed(shape, 2, reach), threads)) < 1e-5


def test_threads_change_nothing(alone):
    gridder, (uvw, mask, matrix) = SeriesGridder((40, 40), CELL), observed((40, 40), 4)
    images = [gridder.grid(matrix[..., 7], uvw, FREQUENCIES, mask, n) for n in (1, 2, 64)]
    assert all(np.array_equal(images[0], image) for image in images[1:])


@pytest.mark.parametrize("kind", [{"z": 40}, {"z": 1, "reach": 1.3}])
def test_a_strong_w_term_and_aliased_baselines_are_right_too(kind):
    assert max(errors(SeriesGridder((40, 40), CELL), *observed((40, 40), **kind))) < 1e-5


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
def test_the_uvw_of_a_row_that_is_not_wanted_are_not_used(value):
    uvw, mask, matrix = observed((40, 40), 1)
    uvw[9], mask[9], matrix[9] = value, False, 0
    assert max(errors(SeriesGridder((40, 40), CELL), uvw, mask, matrix, threads=2)) < 1e-5


def test_faint_values_and_no_values(alone):
    gridder, (uvw, mask, matrix) = SeriesGridder((40, 40), CELL), observed((40, 40), 1)
    images = [gridder.grid(s * matrix[..., 7], uvw, FREQUENCIES, mask) / s for s in (1e-26, 1)]
    assert difference(*images) < 1e-5
    assert not gridder.grid(matrix[..., 7], uvw, FREQUENCIES, mask & False, 2).any()
    assert gridder.degrid(images[1], uvw[:0], FREQUENCIES, mask[:0], 2).shape == (0, 3)
