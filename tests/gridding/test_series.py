"""The series in w, against direct sums."""

import numpy as np
import pytest

from mrop_plugin import WGridder
from mrop_plugin.gridding.series import Series
from tests.sets import C, difference

SHAPE, CELL, FREQUENCIES = (40, 40), 3e-3, np.array([0.7, 0.85, 1.0]) * C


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


def series(shape, uvw, mask, accuracies=(1e-5,), spectra=(None,), threads=1, w_term=True):
    gridders = [WGridder(shape, CELL, accuracy, w_term) for accuracy in accuracies]
    return Series.of(gridders, spectra, uvw, FREQUENCIES, mask, threads)


def worst_error(stage, matrix):
    """Of the two directions, for random values."""
    rng, shape = np.random.default_rng(1), (len(stage.gridders), *stage.gridders[0].shape)
    terms, values = rng.normal(size=shape), rng.normal(size=(*matrix.shape[:2], 2)) @ [1, 1j]
    spectra = (np.ones(1) if spectrum is None else spectrum for spectrum in stage.spectra)
    whole = np.concatenate([matrix * spectrum[..., None] for spectrum in spectra], axis=2)
    found = stage.forward(terms), stage.adjoint(values).ravel()
    expected = whole @ terms.ravel(), np.tensordot(values.conj(), whole, 2).real
    pairs = zip(found, expected, strict=True)
    return max(np.linalg.norm(one - other) / np.linalg.norm(other) for one, other in pairs)


@pytest.mark.parametrize("accuracy", [1e-2, 3e-3, 5e-4, 1e-4, 1e-5])
@pytest.mark.parametrize("z", [0, 0.3, 4, 16])
def test_it_is_as_accurate_as_asked(accuracy, z):
    uvw, mask, matrix = observed(SHAPE, z)
    assert worst_error(series(SHAPE, uvw, mask, [accuracy]), matrix) < accuracy


@pytest.mark.parametrize("shape", [(32, 32), (33, 47), (70, 35)])
@pytest.mark.parametrize("reach", [0.01, 0.45, 0.5])
@pytest.mark.parametrize("threads", [1, 3])
def test_any_shape_and_coverage(shape, reach, threads):
    uvw, mask, matrix = observed(shape, 2, reach)
    assert worst_error(series(shape, uvw, mask, threads=threads), matrix) < 1e-5


@pytest.mark.parametrize("along", [(3,), (150, 1)])
@pytest.mark.parametrize("terms", [2, 5])
def test_terms_with_spectra_by_channel_or_by_row(along, terms):
    uvw, mask, matrix = observed(SHAPE, 3)
    spectra = [None, *np.random.default_rng(2).normal(size=(terms - 1, *along, 2)) @ [1, 1j]]
    assert worst_error(series(SHAPE, uvw, mask, [1e-5] * terms, spectra), matrix) < 1e-5


def test_the_w_term_can_be_left_out():
    uvw, mask, matrix = observed(SHAPE, 0)
    uvw[:, 2] = 1e6
    stage = series(SHAPE, uvw, mask, [1e-5] * 2, [None, FREQUENCIES / C], w_term=False)
    assert worst_error(stage, matrix) < 1e-5


def test_threads_change_nothing():
    uvw, mask, matrix = observed(SHAPE, 4)
    images = [series(SHAPE, uvw, mask, threads=n).adjoint(matrix[..., 7]) for n in (1, 2, 64)]
    assert all(np.array_equal(images[0], image) for image in images[1:])


def test_it_declines_what_it_cannot_do():
    assert series(SHAPE, *observed(SHAPE, 17)[:2]) is None
    assert series(SHAPE, *observed(SHAPE, 1, reach=0.51)[:2]) is None
    uvw, mask, _ = observed(SHAPE, 1)
    assert series(SHAPE, uvw, mask, [1e-6]) is None
    assert series((500, 500), uvw * (1, 1, 0), mask) is None  # which reaches the horizon
    for value in (np.nan, np.inf):
        uvw[9], mask[9] = value, False
        assert series(SHAPE, uvw, mask) is None


def test_the_uvw_of_a_row_that_is_not_wanted_are_not_used():
    uvw, mask, matrix = observed(SHAPE, 1)
    uvw[9], mask[9], matrix[9] = 1e30, False, 0
    assert worst_error(series(SHAPE, uvw, mask, threads=2), matrix) < 1e-5


def test_faint_values_and_no_values():
    uvw, mask, matrix = observed(SHAPE, 1)
    images = [series(SHAPE, uvw, mask).adjoint(s * matrix[..., 7]) / s for s in (1e-26, 1)]
    assert difference(*images) < 1e-5
    assert not series(SHAPE, uvw, mask & False, threads=2).adjoint(matrix[..., 7]).any()
    assert series(SHAPE, uvw[:0], mask[:0], threads=2).forward(images[1]).shape == (0, 3)
