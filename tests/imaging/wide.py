"""An octave's observation of points with their own spectra, made by a direct sum."""

from dataclasses import replace

import numpy as np

from tests import sets

SIZE, CELL = 64, 10.0
IMAGE = {"size": SIZE, "cell": CELL}
CENTRE = 1.35e9
# x and y in pixels, flux in Jy at CENTRE, and the spectral index.
POINTS = np.array([(32.3, 31.6, 2.0, -0.8), (45.5, 17.2, 1.0, 0.5), (13.8, 42.4, 0.5, -2.0)])


def observe(points=POINTS, channels=16, noise=0.1, seed=1, start=0.0, beam=None, **options):
    """From 0.9 to 1.8 GHz. `beam` gives the power at a radius in radians and a frequency."""
    options = {"antennas": 14, "times": 24, "interval": 1200.0} | options
    seen = sets.observe(channels=channels, noise=0, sources=(), **options)
    frequencies = 0.9e9 * (1 + (np.arange(channels) + 0.5) / channels)
    seen = replace(seen, frequencies=frequencies, time=seen.time + start)
    draws = np.random.default_rng(seed).normal(size=(*seen.data.shape, 2)).view(complex)[..., 0]
    sky = visibilities(seen, points, beam)
    return replace(seen, data=sky + noise * draws / np.sqrt(2 * seen.weight))


def visibilities(seen, points=POINTS, beam=None):
    x, y = points[:, :2].T
    spectra = fluxes(seen.frequencies[:, None], points)
    if beam:
        radii = np.hypot(x - SIZE // 2, y - SIZE // 2) * CELL * sets.ARCSEC
        spectra = spectra * beam(radii, seen.frequencies[:, None])
    return (seen.fringes(x, y, SIZE, CELL) * spectra).sum(axis=-1)


def fluxes(frequency, points=POINTS):
    return points[:, 2] * (frequency / CENTRE) ** points[:, 3]


def nearest(image, points=POINTS):
    return image[np.rint(points[:, 1]).astype(int), np.rint(points[:, 0]).astype(int)]


def summed(model, points=POINTS):
    """The model's flux around each point."""
    places = np.rint(points[:, :2]).astype(int)
    return np.array([model[y - 7 : y + 8, x - 7 : x + 8].sum() for x, y in places])
