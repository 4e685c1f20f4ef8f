"""What a real telescope adds to a sky's visibilities: noise, uneven weights and interference."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Noise:
    """Gaussian noise whose weight is the product of a factor for each antenna and channel.

    `level` is the complex standard deviation of a Stokes I visibility of mean weight. Each hand
    has √2 times as much, so `level` is also the SIGMA of a hand's real or imaginary part.
    """

    level: float
    antenna_factors: np.ndarray
    channel_factors: np.ndarray

    @classmethod
    def draw(
        cls, level: float, spread: float, antennas: int, channels: int, rng: np.random.Generator
    ) -> "Noise":
        """Factors whose natural logarithms have the standard deviation `spread`."""
        antenna, channel = (rng.lognormal(0, spread, count) for count in (antennas, channels))
        mean_product = (antenna.sum() ** 2 - (antenna**2).sum()) / (antennas * (antennas - 1))
        return cls(level, antenna / np.sqrt(mean_product), channel / channel.mean())

    def weights(self, antenna1: np.ndarray, antenna2: np.ndarray) -> np.ndarray:
        """1 / SIGMA² of either hand, (row, channel). With no noise their mean is 1."""
        rows = (
            self.antenna_factors[antenna1] * self.antenna_factors[antenna2] / (self.level or 1) ** 2
        )
        return np.outer(rows.astype(np.float32), self.channel_factors.astype(np.float32))

    def drawn(self, weights: np.ndarray, hands: int, rng: np.random.Generator) -> np.ndarray:
        """(row, channel, hand) noise alone."""
        parts = np.zeros((*weights.shape, 2 * hands), np.float32)
        if self.level:
            rng.standard_normal(dtype=np.float32, out=parts)
            parts /= np.sqrt(weights)[..., None]
        return parts.view(np.complex64)


@dataclass(frozen=True, eq=False)
class Interference:
    """Flags on whole channels, on whole integrations, and with chance `scattered` elsewhere."""

    channels: np.ndarray
    integrations: np.ndarray
    scattered: float

    @classmethod
    def draw(
        cls, fraction: float, integrations: int, channels: int, rng: np.random.Generator
    ) -> "Interference":
        """Up to a third of `fraction` goes to channels, and as much to integrations."""
        bad_channels, bad_times = (_runs(n, fraction / 3, rng) for n in (channels, integrations))
        clear = (1 - bad_channels.mean()) * (1 - bad_times.mean())
        return cls(bad_channels, bad_times, float(1 - (1 - fraction) / clear))

    def spoil(
        self, hands: np.ndarray, integration: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Put junk into `hands`, NaN among it, and return where: (row, channel)."""
        flags = self.integrations[integration, None] | self.channels
        if self.scattered > 0:
            flags |= rng.random(flags.shape, np.float32) < self.scattered
        junk = rng.random(np.count_nonzero(flags), np.float32)
        hands[flags] = np.where(junk < 0.01, np.nan, (1e4 + 1e4j) * junk)[:, None]
        return flags


def _runs(count: int, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """A mask with `fraction` of its entries set, rounded down, in runs of up to five."""
    ranks = np.repeat(rng.random(count // 5 + 1), 5)[:count]
    mask = np.zeros(count, bool)
    mask[np.argsort(ranks, kind="stable")[: int(fraction * count + 1e-9)]] = True
    return mask
