"""Small observations through known gains, made without the product."""

from dataclasses import dataclass, replace

import numpy as np

from tests import sets


@dataclass(frozen=True)
class Drifting:
    """`logs` (time, antenna) are ln g at `frequency`, and `delays` (time, antenna) are seconds."""

    clean: sets.Observed
    times: np.ndarray
    logs: np.ndarray
    delays: np.ndarray
    frequency: float

    def of_samples(self):
        seen, at = self.clean, np.searchsorted(self.times, self.clean.time)
        turns = 2j * np.pi * self.delays[..., None] * (seen.frequencies - self.frequency)
        gains = np.exp(self.logs[..., None] + turns)
        return gains[at, seen.antenna1] * gains[at, seen.antenna2].conj()

    def without_shift(self):
        """Less the mean gradient of phase across the array, which looks just like a shift."""
        seen = self.clean
        places = np.zeros((*self.logs.shape, 2))
        places[:, 1:] = seen.uvw[seen.antenna1 == 0, :2].reshape(len(self.times), -1, 2)
        places -= places.mean(axis=1, keepdims=True)
        shift = np.linalg.lstsq(places.reshape(-1, 2), self.logs.imag.ravel())[0]
        return replace(self, logs=self.logs - 1j * places @ shift)

    def observed(self, noise=0.05, seed=5):
        seen, rng = self.clean, np.random.default_rng(seed)
        drawn = rng.normal(size=(*seen.data.shape, 2)).view(complex)[..., 0]
        added = noise * drawn / np.sqrt(2 * seen.weight)
        return replace(seen, data=seen.data * self.of_samples() + added)

    def save(self, path, **changes):
        """As docs/guides/selfcal.md describes the file."""
        none = np.zeros(self.logs.shape)
        kinds = {"log_amplitude": self.logs.real, "phase": self.logs.imag}
        kinds |= {"delay": self.delays, "tilt": none}
        arrays = {
            "format": "mrop gains 1",
            "antennas": self.clean.names,
            "times": self.times,
            "interval": self.times[1] - self.times[0],
            "frequency": self.frequency,
            **kinds,
            **{f"{kind}_error": none for kind in kinds},
        }
        np.savez(path, **{k: v for k, v in (arrays | changes).items() if v is not None})
        return path

    def phase_error(self, path):
        """The rms by which a file's phases miss these, apart from what all antennas share."""
        with np.load(path) as found:
            assert list(found["antennas"]) == list(self.clean.names)
            phases = [np.interp(self.times, found["times"], own) for own in found["phase"].T]
            turned = 2 * np.pi * self.delays * (found["frequency"] - self.frequency)
        missed = np.transpose(phases) - self.logs.imag - turned
        return np.std(missed - missed.mean(axis=1, keepdims=True))


def drifting(phase=0.3, amplitude=0.0, delay=0.0, period=3000.0, start=0.0, seed=3, **options):
    """Each antenna's errors are two waves of about that `period`, with those rms."""
    clean = sets.observe(**{"antennas": 12, "times": 40, "interval": 240.0, "noise": 0} | options)
    clean = replace(clean, time=clean.time + start)
    times, rng = np.unique(clean.time), np.random.default_rng(seed)

    def waves(rms):
        rates, phases = rng.uniform(0.3, 1, (2, 2, len(clean.names))) * 2 * np.pi
        values = np.cos((times - times[0])[:, None, None] * rates / period + 9 * phases).sum(axis=1)
        return rms * (values - values.mean(axis=1, keepdims=True))

    logs = waves(amplitude) + 1j * waves(phase)
    return Drifting(clean, times, logs, waves(delay), clean.frequencies.mean())
