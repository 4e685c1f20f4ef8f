from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import fftconvolve

from mrop_plugin.core.errors import DataError
from mrop_plugin.solvers import convolution as convolution_module
from mrop_plugin.solvers.convolution import PsfConvolution
from mrop_plugin.solvers.team import Team
from mrop_plugin.usara import noise_level, spectral_norm

SHAPE = (16, 22)
UV = np.random.default_rng(0).normal(0, 0.1, (60, 2))


def psf_of(shape):
    offsets = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2
    return np.cos(2 * np.pi * offsets @ UV.T).mean(axis=-1)


def dense_hessian():
    fourier = np.exp(2j * np.pi * UV @ np.indices(SHAPE).reshape(2, -1))
    return (fourier.conj().T @ fourier).real / len(UV)


def matrix_of(convolution):
    units = np.eye(np.prod(SHAPE)).reshape(-1, *SHAPE)
    return np.array([convolution(unit).ravel() for unit in units], float)


def test_a_double_sized_psf_gives_the_fourier_hessian():
    image = np.random.default_rng(1).normal(size=SHAPE)
    found = PsfConvolution(psf_of((32, 44)), SHAPE)(image)
    assert_allclose(found.ravel(), dense_hessian() @ image.ravel(), atol=2e-5)


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("shape", [(1, 5), (13, 37), (520, 509)])
def test_any_shape_and_team_give_a_linear_convolution_within_the_response(shape, threads):
    rng = np.random.default_rng(2)
    image, response = rng.normal(size=shape), rng.uniform(0.5, 1, shape)
    psf = rng.normal(size=[2 * n - 1 for n in shape]) / np.sqrt(image.size)
    psf += psf[::-1, ::-1]
    expected = np.sqrt(response) * fftconvolve(np.sqrt(response) * image, psf, "same")
    with closing(Team(threads)) as team:
        convolution = PsfConvolution(psf, shape, team, response)
        convolution(np.ones(shape))
        assert_allclose(convolution(image), expected, atol=1e-5)


def test_a_part_is_the_hessian_of_a_smaller_image():
    part = PsfConvolution(psf_of((32, 44)), SHAPE).part((6, 10), Team(1))
    image = np.zeros(SHAPE)
    image[3:9, 5:15] = np.random.default_rng(3).normal(size=(6, 10))
    expected = (dense_hessian() @ image.ravel()).reshape(SHAPE)
    assert_allclose(part(image[3:9, 5:15]), expected[3:9, 5:15], atol=2e-5)


@pytest.mark.parametrize("scale", [1, 1e-40, 0])
def test_norm_is_the_largest_eigenvalue(scale):
    expected = scale * np.linalg.eigvalsh(dense_hessian())[-1]
    assert_allclose(spectral_norm(scale * psf_of((32, 44)), SHAPE), expected, rtol=2e-3)


def test_the_norm_of_a_large_image_starts_from_a_guess_and_ends_the_same(monkeypatch):
    monkeypatch.setattr(convolution_module, "_WORTH_A_GUESS", 0)
    expected = np.linalg.eigvalsh(dense_hessian())[-1]
    assert spectral_norm(psf_of((32, 44)), SHAPE) == pytest.approx(expected, rel=2e-3)


def test_an_image_sized_psf_has_no_negative_curvature():
    matrix = matrix_of(PsfConvolution(psf_of(SHAPE), SHAPE))
    assert np.linalg.eigvalsh(matrix)[0] > -1e-5


def test_a_psf_smaller_than_the_image_is_refused():
    with pytest.raises(DataError, match="twice"):
        PsfConvolution(np.ones((8, 8)), SHAPE)


def test_noise_level_is_the_papers_for_white_noise():
    norm, variance = 12.0, 0.04
    expected = np.sqrt(variance / (2 * norm))
    assert noise_level(norm, variance * norm) == pytest.approx(expected)
    assert noise_level(norm, 0, folded_power=variance) == pytest.approx(expected)
    assert noise_level(0, 0) == 0
