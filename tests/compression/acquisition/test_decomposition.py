import numpy as np
import pytest

from mrop_plugin.compression.acquisition.decomposition import decompose


def hollow(matrix):
    return matrix - np.diag(np.diag(matrix))


def rebuilt(terms):
    return hollow(np.einsum("r,ri,rj->ij", terms.values, terms.vectors, terms.vectors))


@pytest.fixture
def rough():
    upper = np.triu(np.random.default_rng(0).uniform(0.1, 1, (12, 12)), 1)
    return upper + upper.T


@pytest.mark.parametrize("gains", [[1, 1], [3, 0.1, 1], [1] * 9, [2, 0, 0.01, 1, 30, 0, 1]])
@pytest.mark.parametrize("rank", [1, None])
def test_separable_weights_take_one_term(gains, rank):
    weights = hollow(np.outer(gains, gains).astype(float))
    terms = decompose(weights, rank)
    assert len(terms.values) == 1
    np.testing.assert_allclose(rebuilt(terms), weights, rtol=1e-7)


def test_the_default_is_exact_with_negative_terms(rough):
    terms = decompose(rough)
    assert terms.values.min() < 0
    np.testing.assert_allclose(rebuilt(terms), rough, atol=1e-6)


def test_a_free_diagonal_beats_an_empty_one_at_every_rank(rough):
    values, vectors = np.linalg.eigh(rough)
    for rank in range(1, 12):
        kept = np.argsort(-np.abs(values))[:rank]
        plain = hollow((vectors[:, kept] * values[kept]) @ vectors[:, kept].T)
        terms = decompose(rough, rank)
        error = np.linalg.norm(rebuilt(terms) - rough)
        assert len(terms.values) <= rank
        assert terms.error(rough) == pytest.approx(error, abs=1e-12)
        assert error < np.linalg.norm(plain - rough)


def test_an_antenna_with_no_weight_is_in_no_term(rough):
    rough[4] = rough[:, 4] = 0
    assert not decompose(rough, 3).vectors[:, 4].any()


def test_the_default_is_exact_for_any_pattern_of_flags(rough):
    rng = np.random.default_rng(1)
    for share in np.linspace(0.03, 0.95, 60):
        kept = np.triu(rng.random(rough.shape) < share, 1)
        kept[0, 1] = True
        for weights in (rough * (kept | kept.T), 1.0 * (kept | kept.T)):
            np.testing.assert_allclose(rebuilt(decompose(weights)), weights, atol=1e-5)
