"""Random Gaussian compression: y = A·v, with independent entries of variance 1/D.

A is never held. A visibility's column is drawn from its batch and baseline when it is needed: each
entry is one of 256 phases times one of 256 equally likely Rayleigh moduli.
"""

import numpy as np

from mrop_plugin.core.jit import njit
from mrop_plugin.sensing.layout import Windows
from mrop_plugin.sensing.model import SensingModel
from mrop_plugin.sensing.streams import PHASES, Purpose, phase_bytes, word

_SECONDS_PER_ENTRY = 2e-9

_POWERS = -np.log((np.arange(256) + 0.5) / 256)
MODULI = np.sqrt(_POWERS / _POWERS.mean())


class Gaussian(SensingModel):
    """The sensing model that multiplies the bins by a random Gaussian matrix of D rows."""

    def forward(self, windows: Windows, values: np.ndarray) -> np.ndarray:
        padded = np.zeros(self.measurements + -self.measurements % 4, complex)
        _multiply(self._keys(windows), PHASES, self._moduli, values.astype(complex), padded)
        return padded[: self.measurements]

    def adjoint(self, windows: Windows, measurements: np.ndarray) -> np.ndarray:
        padded = np.pad(measurements.astype(complex), (0, -self.measurements % 4))
        return _multiply_adjoint(self._keys(windows), PHASES, self._moduli, padded)

    def seconds(self) -> float:
        return self.measurements * self.layout.samples * _SECONDS_PER_ENTRY

    @property
    def _moduli(self) -> np.ndarray:
        return MODULI / np.sqrt(self.measurements)

    def _keys(self, windows: Windows) -> np.ndarray:
        streams = self.layout.streams
        pair = streams.antennas[windows.antenna1], streams.antennas[windows.antenna2]
        return streams.draw(Purpose.GAUSSIAN, windows.batch, *pair)


@njit(cache=True, nogil=True, fastmath=True)
def _multiply(
    keys: np.ndarray, phases: np.ndarray, moduli: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """Add A·`values` to `out` (D,). `keys` and `values` are (bin,), and the tables (256,)."""
    for k, key in enumerate(keys):
        turned = phases * values[k]
        for start in range(0, len(out), 4):
            bits = word(key, start >> 2)
            for d in range(4):
                phase, modulus = phase_bytes(bits, d)
                out[np.uint64(start + d)] += moduli[modulus] * turned[phase]


@njit(cache=True, nogil=True, fastmath=True)
def _multiply_adjoint(
    keys: np.ndarray, phases: np.ndarray, moduli: np.ndarray, measurements: np.ndarray
) -> np.ndarray:
    """The adjoint of `_multiply`, from (D,) to (bin,)."""
    values = np.zeros(len(keys), np.complex128)
    for k, key in enumerate(keys):
        total = 0j
        for start in range(0, len(measurements), 4):
            bits = word(key, start >> 2)
            for d in range(4):
                phase, modulus = phase_bytes(bits, d)
                total += (
                    moduli[modulus] * np.conj(phases[phase]) * measurements[np.uint64(start + d)]
                )
        values[k] = total
    return values
