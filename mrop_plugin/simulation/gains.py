"""Errors in the antennas' gains, which drift smoothly in time."""

import numpy as np

# Errors t apart have the correlation exp(−t² / 2T²), with this T in seconds.
_DRIFT_TIME = 900.0
# Enough for their sum to be nearly normal.
_WAVES = 32


def draw_gains(
    times: np.ndarray, antennas: int, phase_error: float, amplitude_error: float, seed: int
) -> np.ndarray:
    """(time, antenna). The errors are the rms of the phase, in radians, and of ln |gain|."""
    # The streams of the noise and the flags have keys of two numbers.
    rng = np.random.default_rng([seed, 0, 1])
    phase, amplitude = (_drift(times - times.mean(), antennas, rng) for _ in range(2))
    return np.exp(amplitude_error * amplitude + 1j * phase_error * phase)


def _drift(times: np.ndarray, antennas: int, rng: np.random.Generator) -> np.ndarray:
    """A sum of random waves for each antenna, with unit variance."""
    total = np.zeros((len(times), antennas))
    for _ in range(_WAVES):
        rates = rng.normal(0, 1 / _DRIFT_TIME, antennas)
        total += np.cos(np.outer(times, rates) + rng.uniform(0, 2 * np.pi, antennas))
    return total * np.sqrt(2 / _WAVES)
