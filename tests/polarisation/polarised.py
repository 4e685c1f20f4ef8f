"""Small observations of a polarised sky, made without the product, from its coherency matrix."""

from dataclasses import dataclass, replace

import numpy as np

from tests import sets

LINEAR, CIRCULAR = (9, 10, 11, 12), (5, 6, 7, 8)
# x, y, and I, Q, U and V at a wavelength of 0. The second has no U, and the third no Q.
SOURCES = ((16, 16, 2, 0.3, -0.4, 0.1), (22.4, 9.3, 1, -0.2, 0, 0), (7, 20.5, 0.5, 0, 0.1, -0.06))
# From the fields along north and east to the right and left hands, as Hamaker and Bregman have it.
_TO_CIRCULAR = np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)


@dataclass(frozen=True)
class Polarised:
    """`data`, `flag` and `weight` are (row, channel, correlation), in the order of `feed`."""

    seen: sets.Observed
    planes: dict
    feed: tuple
    data: np.ndarray
    flag: np.ndarray
    weight: np.ndarray

    def write(self, path, order=(0, 1, 2, 3)):
        order = list(order)
        sets.write(path, self.seen, correlations=tuple(np.take(self.feed, order)))
        with sets.edit(path) as main:
            main.putcol("DATA", self.data[..., order])
            main.putcol("FLAG", self.flag[..., order])
            main.putcol("WEIGHT_SPECTRUM", self.weight[..., order])
        return path

    def hands(self, plane):
        parallel = plane in ("IQ" if self.feed == LINEAR else "IV")
        return [0, 3] if parallel else [1, 2]

    def dirty(self, plane):
        """Naturally weighted, by direct sum, and with no noise."""
        own = self.hands(plane)
        flag, weight = self.flag[..., own].any(axis=-1), self.weight[..., own].min(axis=-1)
        return replace(self.seen, data=self.planes[plane], flag=flag, weight=weight).dirty()

    def uneven(self):
        """With other flags and weights in the cross hands, and in each of those."""
        rng, flag, weight = np.random.default_rng(7), self.flag.copy(), self.weight.copy()
        flag[..., 1:3] |= rng.random(flag[..., 1:3].shape) < 0.2
        flag[self.seen.antenna1 == 0, :, 1:3] = True
        weight[..., 1:3] *= 2.0 ** rng.integers(-2, 1, weight[..., 1:3].shape)
        sky = correlations(self.planes, self.feed)
        data = sky + (self.data - sky) * np.sqrt(self.weight / weight)
        return replace(self, flag=flag, weight=weight, data=np.where(flag, 1e4, data))


def correlations(planes, feed):
    i, q, u, v = (planes.get(plane, 0 * next(iter(planes.values()))) for plane in "IQUV")
    matrix = np.moveaxis(np.array([[i + q, u + 1j * v], [u - 1j * v, i - q]]), (0, 1), (-2, -1))
    if feed == CIRCULAR:
        matrix = _TO_CIRCULAR @ matrix @ _TO_CIRCULAR.conj().T
    return matrix.reshape(*i.shape, 4)


def observe(feed=LINEAR, noise=0.05, rotation=0.0, sources=SOURCES, seen=None, **options):
    """`noise` is each hand's, at a weight of 1. `seen` gives a coverage."""
    seen = seen or sets.observe(**{"antennas": 12, "times": 16, "interval": 900.0} | options)
    x, y, i, q, u, v = np.transpose(sources)
    linear = (q + 1j * u) * np.exp(2j * rotation * (sets.C / seen.frequencies[:, None]) ** 2)
    fluxes = zip("IQUV", (i, linear.real, linear.imag, v), strict=True)
    planes = {plane: np.sum(seen.fringes(x, y) * flux, axis=-1) for plane, flux in fluxes}
    flag, weight = (np.repeat(own[..., None], 4, axis=-1) for own in (seen.flag, seen.weight))
    drawn = np.random.default_rng(3).normal(size=(*flag.shape, 2)).view(complex)[..., 0]
    data = correlations(planes, feed) + noise * drawn / np.sqrt(2 * weight)
    return Polarised(seen, planes, feed, data, flag, weight)
