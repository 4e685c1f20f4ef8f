from contextlib import closing

import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose

from mrop_plugin.solvers.team import Team
from mrop_plugin.solvers.usara.prox import SaraProx
from mrop_plugin.usara import SaraDictionary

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
    sizes = [band.size for band in dictionary.analyse(point)]
    order = np.repeat([0, *np.repeat(range(1, 9), 13)], sizes)

    def primal(dual):
        return np.maximum(point.ravel() - dual @ matrix, 0)

    dual = np.zeros(len(matrix))
    for turn in [(0, 1, 4, 5, 8), (0, 2, 3, 6, 7)] * 15:
        dual = np.clip(dual + 9 / 5 * np.isin(order, turn) * (matrix @ primal(dual)), -bound, bound)

    given, out = dictionary.plane(), dictionary.plane()
    with closing(Team(threads)) as team:
        prox = SaraProx(dictionary, team)
        dictionary.pixels(given)[:] = guide
        prox.reweight(given, theta)
        dictionary.pixels(given)[:] = point
        prox.apply(given, threshold, out, iterations=30)
        assert_allclose(dictionary.pixels(out).ravel(), primal(dual), atol=1e-5)
        prox.apply(given, threshold, out, iterations=2000)

    # Whatever the path, no objective lies below a dual's value, and the minimum meets the best.
    ahead = dual
    for k in range(300):
        new = np.clip(ahead + matrix @ primal(ahead), -bound, bound)
        dual, ahead = new, new + k / (k + 3) * (new - dual)
    found = dictionary.pixels(out).ravel()
    objective = np.sum((found - point.ravel()) ** 2) / 2 + bound @ abs(matrix @ found)
    lowest = (np.sum(point**2) - np.sum(primal(dual) ** 2)) / 2
    assert lowest <= objective < lowest * (1 + 1e-4)
