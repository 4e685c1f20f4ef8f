"""The random numbers, drawn again from the seed whenever they are needed.

Every number is a function of (seed, band, purpose, batch, antenna or baseline), built from
SplitMix64, so no block size, thread or row order can change one. The mappings from bits to values
are part of the archive format: changing any of them makes old archives unreadable.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from mrop_plugin.core.jit import njit

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)

PHASES = np.exp(2j * np.pi * np.arange(256) / 256).astype(np.complex64)


class Purpose(IntEnum):
    """What a stream of random numbers is for. Each purpose has its own stream."""

    SKETCH = 1
    SIGN = 2
    OFFSET = 3
    GAUSSIAN = 4
    PROBE = 5
    DITHER = 6


@njit(cache=True, nogil=True, inline="always")
def word(key: np.uint64, index: int) -> np.uint64:
    """Output `index`, from 0, of the SplitMix64 generator seeded with `key`."""
    x = key + (np.uint64(index) + np.uint64(1)) * _GOLDEN
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@njit(cache=True, nogil=True, inline="always")
def phase_bytes(bits: np.uint64, p: int) -> tuple[np.uint8, np.uint8]:
    """The phases of α and β for projection `p`, from word p // 4 of an antenna in a batch."""
    shift = np.uint64(16 * (p & 3))
    return np.uint8(bits >> shift), np.uint8(bits >> (shift + np.uint64(8)))


@dataclass(frozen=True, eq=False)
class Streams:
    """The random numbers of one band."""

    seed: int
    band: int
    antennas: np.ndarray  # uint64: each antenna's key, which comes from its name

    @classmethod
    def of(cls, seed: int, band: int, names: Sequence[str]) -> "Streams":
        digests = (hashlib.sha256(name.encode(errors="replace")).digest() for name in names)
        keys = [int.from_bytes(digest[:8], "little") for digest in digests]
        return cls(seed, band, np.array(keys, np.uint64))

    def key(self, purpose: Purpose) -> np.uint64:
        key = np.array([self.seed], np.uint64)
        for index in (self.band, purpose):
            key = _words(key, np.array([index], np.uint64))
        return key[0]

    def sketches(self, batch: int, projections: int) -> tuple[np.ndarray, np.ndarray]:
        """α and β, (projection, antenna), of modulus 1."""
        return _sketches(self.key(Purpose.SKETCH), batch, self.antennas, projections, PHASES)

    def signs(self, batches: np.ndarray, count: int) -> np.ndarray:
        """(batch, count) of ±1, as float32."""
        return _signs(self.key(Purpose.SIGN), batches.astype(np.int64, copy=False), count)

    def draw(self, purpose: Purpose, *indices: np.ndarray) -> np.ndarray:
        """64 random bits for each element of the equal-length `indices`."""
        keys = np.full(len(indices[0]), self.key(purpose))
        for index in indices:
            keys = _words(keys, index.astype(np.uint64, copy=False))
        return keys


@njit(cache=True, nogil=True)
def _words(keys: np.ndarray, indices: np.ndarray) -> np.ndarray:
    words = np.empty(len(keys), np.uint64)
    for i in range(len(keys)):
        words[i] = word(keys[i], indices[i])
    return words


@njit(cache=True, nogil=True)
def _sketches(
    key: np.uint64, batch: int, antennas: np.ndarray, projections: int, phases: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    alpha = np.empty((projections, len(antennas)), np.complex64)
    beta = np.empty((projections, len(antennas)), np.complex64)
    for q, antenna in enumerate(antennas):
        stream = word(word(key, batch), antenna)
        for p in range(projections):
            a, b = phase_bytes(word(stream, p >> 2), p)
            alpha[p, q], beta[p, q] = phases[a], phases[b]
    return alpha, beta


@njit(cache=True, nogil=True)
def _signs(key: np.uint64, batches: np.ndarray, count: int) -> np.ndarray:
    signs = np.empty((len(batches), count), np.float32)
    for b, batch in enumerate(batches):
        stream = word(key, batch)
        for start in range(0, count, 64):
            bits = word(stream, start >> 6)
            for m in range(min(64, count - start)):
                signs[b, start + m] = 1 - 2 * np.int32((bits >> np.uint64(m)) & np.uint64(1))
    return signs
