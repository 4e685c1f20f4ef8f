"""Smooth spectra: polynomials in the logarithm of frequency.

A power law needs far fewer of those than of polynomials in frequency itself. Over an octave, four
follow an index of −1 to 3 parts in 100,000.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial, polynomial

#: Unless told, bands are solved alone up to this fractional bandwidth.
WIDE = 0.1

# The terms are made ready for a spectrum this steep: a source's own, and the primary beam's.
_STEEP_INDEX = -2.0

# A term that is left out leaves sidelobes of about this part of itself.
_SIDELOBES = 0.03

# Data without noise are taken to have this dynamic range.
_FINEST_RANGE = 1e7


def lagrange(knots: np.ndarray, places: np.ndarray, only: int | None = None) -> np.ndarray:
    """(knot, place): each polynomial that is 1 at its knot and 0 at the others; or `only` one."""
    if only is None:
        return np.stack([lagrange(knots, places, knot) for knot in range(len(knots))])
    values = np.ones(np.shape(places))
    for other in np.delete(knots, only):
        values *= (places - other) / (knots[only] - other)
    return values


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Some polynomials in ln(ν / `reference`). A sky has one image, a *term*, for each."""

    reference: float  # Hz
    coefficients: np.ndarray  # (term, power)

    def __len__(self) -> int:
        return len(self.coefficients)

    def at(self, frequencies: np.ndarray | float) -> np.ndarray:
        """(term, frequency) values."""
        logs = np.log(np.divide(frequencies, self.reference))
        return polynomial.polyval(logs, self.coefficients.T)

    def about(self, reference: float) -> "Spectrum":
        """The same polynomials, written for another `reference`."""
        shift = Polynomial([np.log(reference / self.reference), 1])
        moved = np.zeros_like(self.coefficients)
        for row, unmoved in zip(moved, self.coefficients, strict=True):
            found = Polynomial(unmoved)(shift).coef
            row[: len(found)] = found
        return Spectrum(reference, moved)


FLAT = Spectrum(1.0, np.ones((1, 1)))


@dataclass(frozen=True, eq=False)
class Passband:
    """The channels that hold data, and their shares of the imaging weights."""

    frequencies: np.ndarray  # (channel,) Hz, rising
    shares: np.ndarray  # (channel,) above 0, and summing to 1

    @classmethod
    def of(cls, frequencies: Sequence[np.ndarray], weights: Sequence[np.ndarray]) -> "Passband":
        """From several lists of channels, which may repeat each other."""
        channels, places = np.unique(np.concatenate(frequencies), return_inverse=True)
        sums = np.bincount(places, np.concatenate(weights))
        return cls(channels[sums > 0], sums[sums > 0] / (sums.sum() or 1))

    @classmethod
    def single(cls, frequency: float) -> "Passband":
        return cls(np.array([frequency]), np.ones(1))

    @classmethod
    def joined(cls, parts: Sequence["Passband"], shares: Sequence[float]) -> "Passband":
        weights = [share * part.shares for part, share in zip(parts, shares, strict=True)]
        return cls.of([part.frequencies for part in parts], weights)

    @property
    def mean(self) -> float:
        """The frequency at the weighted mean of the logarithms."""
        return float(np.exp(self.shares @ np.log(self.frequencies)))

    def knots(self, count: int) -> np.ndarray:
        """Frequencies across it, from which polynomials of that many terms interpolate well."""
        low, high = np.log(self.frequencies[[0, -1]])
        return np.exp(
            low + (high - low) * (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
        )

    def binned(self, count: int) -> "Passband":
        """At most `count` channels, each at the mean of some of these."""
        edges = np.linspace(self.frequencies[0], self.frequencies[-1], count + 1)
        bins = np.digitize(self.frequencies, edges[1:-1])
        sums, moments = (np.bincount(bins, self.shares * f) for f in (1, self.frequencies))
        return Passband(moments[sums > 0] / sums[sums > 0], sums[sums > 0])

    def polynomials(self, count: int) -> Spectrum:
        """The first `count`, or one for each channel, that are orthonormal under the shares.

        The first is 1, so its term is the sky's mean. All terms have about the same noise.
        """
        logs = np.log(self.frequencies / self.mean)
        scale, powers = abs(logs).max() or 1, np.arange(min(count, len(logs)))
        r = np.linalg.qr(np.sqrt(self.shares)[:, None] * (logs[:, None] / scale) ** powers, "r")
        return Spectrum(
            self.mean, np.linalg.inv(r * np.sign(np.diag(r))[:, None]).T / scale**powers
        )

    def terms_of(self, spectrum: Spectrum, values: np.ndarray) -> np.ndarray:
        """(term, ...) from (channel, ...) `values`, for polynomials of this passband."""
        return (spectrum.at(self.frequencies) * self.shares) @ values

    def spreads(self, count: int) -> np.ndarray:
        """(term,) the size of each term of a steep spectrum, over its mean."""
        steep = (self.frequencies / self.mean) ** _STEEP_INDEX
        terms = abs(self.terms_of(self.polynomials(count), steep))
        return terms / terms[0]

    def terms_needed(self, dynamic_range: float, most: int) -> int:
        """So that what is left out of a source that far above the noise does not show."""
        shows = self.spreads(most)[1:] * _SIDELOBES * min(dynamic_range, _FINEST_RANGE) > 1
        return 1 + int(np.cumprod(shows).sum())
