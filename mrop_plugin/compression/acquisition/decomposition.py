"""A weight matrix as a sum of R signed rank-one terms, which beamforming can apply.

Debiasing removes the covariance's diagonal, so only the weights off the diagonal matter. The
diagonal is chosen to make the rest easier to fit.
"""

from dataclasses import dataclass

import numpy as np

# Natural weights are float32, so a relative error below this is their rounding.
_ROUNDING = 1e-7
_MOST_SWEEPS = 30
_LEAST_PROGRESS = 1e-3


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A matrix of weights as a sum of rank-one terms, which beamforming can apply.

    Σ values[r] · vectors[r] vectors[r]ᵀ. Uniform weights give some negative values.
    """

    values: np.ndarray  # (R,)
    vectors: np.ndarray  # (R, antenna)

    @property
    def diagonal(self) -> np.ndarray:
        return self.values @ self.vectors**2

    def error(self, weights: np.ndarray) -> float:
        """The Frobenius norm of what is missed of `weights`, off the diagonal."""
        missed = (self.vectors.T * self.values) @ self.vectors - weights
        np.fill_diagonal(missed, 0)
        return float(np.linalg.norm(missed))


def decompose(weights: np.ndarray, rank: int | None = None) -> Decomposition:
    """At most `rank` terms, or enough to be exact, for symmetric `weights` with a zero diagonal.

    An antenna with no weight is exactly zero in every term, so nothing of it leaks in.
    """
    live = np.flatnonzero(weights.any(axis=1))
    found = _fit(weights[np.ix_(live, live)], rank)
    vectors = np.zeros((len(found.values), len(weights)))
    vectors[:, live] = found.vectors
    return Decomposition(found.values, vectors)


def _fit(weights: np.ndarray, rank: int | None) -> Decomposition:
    exact = _ROUNDING * float(np.linalg.norm(weights))
    best = Decomposition(np.ones(1), np.sqrt(_separable_diagonal(weights))[None])
    error = best.error(weights)
    # Each sweep takes its diagonal from the last one's fit, which cannot raise the error.
    for _ in range(_MOST_SWEEPS):
        if error <= exact:
            break
        best = _leading_terms(weights + np.diag(best.diagonal), rank, exact)
        before, error = error, best.error(weights)
        if error > before * (1 - _LEAST_PROGRESS):
            break
    return best


def _separable_diagonal(weights: np.ndarray) -> np.ndarray:
    """g², where weights[i, j] = g[i]·g[j]: the least-squares answer of each antenna's triangles."""
    powers = np.sum(weights**2, axis=1)
    opposite = powers.sum() - 2 * powers
    triangles = np.sum((weights @ weights) * weights, axis=1)
    closed = (triangles > 0) & (opposite > 0)
    return np.divide(triangles, opposite, out=weights.max(axis=1), where=closed)


def _leading_terms(matrix: np.ndarray, rank: int | None, negligible: float) -> Decomposition:
    values, vectors = np.linalg.eigh(matrix)
    rising = np.argsort(np.abs(values))
    needed = rising[np.sqrt(np.cumsum(values[rising] ** 2)) > negligible]
    kept = needed[::-1][:rank]
    return Decomposition(values[kept], vectors.T[kept])
