from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose

from mrop_plugin.usara import SaraDictionary
from mrop_plugin.usara.prox import SaraProx

pytestmark = pytest.mark.filterwarnings("ignore:Level value")

SHAPES = [(16, 16), (18, 34), (50, 70), (33, 97), (128, 128)]


def pywavelets_analysis(image):
    planes = [image]
    for order in range(1, 9):
        approximation, *levels = pywt.wavedec2(image, f"db{order}", "zero", level=4)
        planes += [approximation, *(band for level in levels for band in level)]
    return [plane / 3 for plane in planes]


@pytest.mark.parametrize("shape", SHAPES)
def test_coefficients_are_those_of_pywavelets(shape):
    image = np.random.default_rng(0).normal(size=shape)
    found = SaraDictionary(shape).analyse(image)
    for plane, expected in zip(found, pywavelets_analysis(image), strict=True):
        assert_allclose(plane, expected, atol=2e-6)


@pytest.mark.parametrize("shape", SHAPES)
def test_synthesis_is_the_adjoint_and_the_inverse(shape):
    rng = np.random.default_rng(1)
    dictionary, image = SaraDictionary(shape), rng.normal(size=shape)
    analysed = pywavelets_analysis(image)
    other = [rng.normal(size=plane.shape) for plane in analysed]
    expected = sum(np.vdot(a, b) for a, b in zip(analysed, other, strict=True))
    assert np.vdot(image, dictionary.synthesise(other)) == pytest.approx(expected, abs=1e-3)
    assert_allclose(dictionary.synthesise(analysed), image, atol=5e-6)


@pytest.mark.parametrize("threads", [1, 12])
def test_prox_matches_dual_descent_on_a_dense_matrix(threads):
    shape, threshold, theta = (16, 18), 0.3, 0.5
    rng = np.random.default_rng(2)
    point, guide = rng.normal(0.5, 1, shape), rng.random(shape)
    dictionary = SaraDictionary(shape)
    units = np.eye(point.size).reshape(-1, *shape)
    matrix = np.array([np.concatenate(dictionary.analyse(u), axis=None) for u in units], float).T
    bound = threshold * theta / (theta + abs(matrix @ guide.ravel()))
    dual = np.zeros(len(matrix))
    for _ in range(30):
        dual += matrix @ np.maximum(point.ravel() - dual @ matrix, 0)
        dual = np.clip(dual, -bound, bound)

    given, out = dictionary.plane(), dictionary.plane()
    with ThreadPoolExecutor(threads) as pool:
        prox = SaraProx(dictionary, pool, threads)
        dictionary.pixels(given)[:] = guide
        prox.reweight(given, theta)
        dictionary.pixels(given)[:] = point
        prox.apply(given, threshold, out, iterations=30)
    expected = np.maximum(point.ravel() - dual @ matrix, 0)
    assert_allclose(dictionary.pixels(out).ravel(), expected, atol=1e-5)
