"""Small fields whose sources lie anywhere, observed by direct sums."""

import numpy as np
from scipy.signal import fftconvolve

from mrop_plugin.usara import SolverSettings, noise_level, solve, spectral_norm

SIZE = 96


class Field:
    """`sources` are rows of y, x, flux and a Gaussian's standard deviation, in pixels.

    The beam is about 4 pixels wide. `noise` is the dirty image's rms, and `errors` the rms of
    each visibility's relative error.
    """

    def __init__(self, sources, noise=1e-4, errors=0.0, uv=None, seed=0):
        rng = np.random.default_rng(seed)
        self.uv = rng.normal(0, 0.09, (3000, 2)).clip(-0.25, 0.25) if uv is None else uv
        count, self.noise = len(self.uv), noise
        scatter, thermal = rng.normal(size=(2, count, 2)).view(complex)[..., 0]
        self.truth = self.visibilities(sources)
        data = self.truth * (1 + errors * scatter) + noise * count**0.5 * thermal
        self.dirty = self.image(data, np.arange(SIZE))
        self.psf = self.image(np.ones(count), np.arange(1 - SIZE, SIZE))

    def visibilities(self, sources):
        y, x, flux, width = np.reshape(sources, (-1, 4)).T
        blur = np.exp(-2 * np.pi**2 * np.outer((self.uv**2).sum(axis=1), width**2))
        return (blur * np.exp(2j * np.pi * self.uv @ [y, x])) @ flux

    def predicted(self, model):
        down, across = self._waves(np.arange(SIZE))
        return np.sum(down @ model * across, axis=1)

    def image(self, data, places):
        down, across = self._waves(places)
        return ((down.T * data.conj()) @ across).real / len(data)

    def hessian(self, image):
        return fftconvolve(self.psf, image, "valid")

    def solve(self, callback=None, state=None, mask=None, **settings):
        norm = spectral_norm(self.psf, self.dirty.shape)
        level = noise_level(norm, 2 * self.noise**2 * norm)
        given = self.dirty, self.psf, self.hessian, level, SolverSettings(**settings)
        return solve(*given, callback, state, psf_norm=norm, image_noise=self.noise, mask=mask)

    def _waves(self, places):
        return (np.exp(2j * np.pi * np.outer(axis, places)) for axis in self.uv.T)
