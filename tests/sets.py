"""Small observations with a known sky, and Measurement Sets of them, made without the product."""

from dataclasses import dataclass, replace

import numpy as np
from casacore import tables

C = 299792458.0
ARCSEC = np.pi / 648000
SIZE, CELL = 32, 20.0
IMAGE = {"size": SIZE, "cell": CELL}
# (x, y, flux) in pixels of that image.
SOURCES = ((16, 16, 2.0), (22, 9, 1.0), (7, 20, 0.5))
CENTRE = (1.2, 0.7)


@dataclass(frozen=True)
class Observed:
    """Stokes I by (row, channel), with antenna1 < antenna2, by time and then baseline."""

    names: tuple
    positions: np.ndarray
    frequencies: np.ndarray
    time: np.ndarray
    antenna1: np.ndarray
    antenna2: np.ndarray
    uvw: np.ndarray
    data: np.ndarray
    weight: np.ndarray
    flag: np.ndarray

    def rows(self, chosen):
        names = ("time", "antenna1", "antenna2", "uvw", "data", "weight", "flag")
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    def channels(self, chosen):
        cubes = {name: getattr(self, name)[:, chosen] for name in ("data", "weight", "flag")}
        return replace(self, frequencies=self.frequencies[chosen], **cubes)

    def flipped(self, which):
        return replace(
            self,
            antenna1=np.where(which, self.antenna2, self.antenna1),
            antenna2=np.where(which, self.antenna1, self.antenna2),
            uvw=np.where(which[:, None], -self.uvw, self.uvw),
            data=np.where(which[:, None], self.data.conj(), self.data),
        )

    def renumbered(self, order):
        """`order` lists the old numbers in their new order."""
        new = np.argsort(order)
        return replace(
            self,
            names=tuple(self.names[i] for i in order),
            positions=self.positions[order],
            antenna1=new[self.antenna1],
            antenna2=new[self.antenna2],
        )

    def plus(self, other):
        names = ("time", "antenna1", "antenna2", "uvw", "data", "weight", "flag")
        both = {n: np.concatenate([getattr(self, n), getattr(other, n)]) for n in names}
        return replace(self, **both)

    def metres(self, x, y, size, cell):
        """(row, source) the path differences towards pixels x, y."""
        east, north = (size // 2 - np.ravel(x)), (np.ravel(y) - size // 2)
        east, north = east * cell * ARCSEC, north * cell * ARCSEC
        return self.uvw @ np.stack([east, north, np.sqrt(1 - east**2 - north**2) - 1])

    def fringes(self, x, y, size=SIZE, cell=CELL):
        """(row, channel, source) visibilities of 1 Jy at pixels x, y."""
        metres = self.metres(x, y, size, cell)
        return np.exp(2j * np.pi * metres[:, None] * self.frequencies[:, None] / C)

    def matrix(self, size=SIZE, cell=CELL):
        y, x = np.indices((size, size))
        return self.fringes(x, y, size, cell)

    def dirty(self, size=SIZE, cell=CELL):
        """The naturally weighted dirty image, by direct sum."""
        weight = np.where(self.flag, 0, self.weight)
        weighted = np.where(self.flag, 0, weight * self.data)
        metres, image = self.metres(*np.indices((size, size))[::-1], size, cell), 0
        for values, frequency in zip(weighted.T, self.frequencies, strict=True):
            turns = metres * (frequency / C)
            # Within half a turn, single precision is good to 1e-7 and is many times quicker.
            phases = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
            image += values.real @ np.cos(phases) + values.imag @ np.sin(phases)
        return image.reshape(size, size) / weight.sum()


def observe(
    antennas=7,
    times=24,
    channels=4,
    interval=120.0,
    width=8e6,
    noise=0.05,
    flagged=0.1,
    sources=SOURCES,
    seed=1,
):
    """Weights are powers of 2, which the archive holds exactly; `noise` is at a weight of 1."""
    rng = np.random.default_rng(seed)
    offsets = rng.uniform(-1, 1, (antennas, 3)) * rng.uniform(60, 300, (antennas, 1))
    first, second = np.triu_indices(antennas, 1)
    seconds = np.arange(times) * interval
    hour, dec = (seconds - seconds.mean())[:, None] * 7.292115e-5, CENTRE[1]
    x, y, z = (offsets[first] - offsets[second]).T
    u, toward = np.sin(hour) * x + np.cos(hour) * y, np.cos(hour) * x - np.sin(hour) * y
    v, w = np.cos(dec) * z - np.sin(dec) * toward, np.sin(dec) * z + np.cos(dec) * toward
    shape = (times * len(first), channels)
    weight = 2.0 ** rng.integers(-1, 2, shape)
    observed = Observed(
        tuple(f"ant{i:02d}" for i in range(antennas)),
        offsets + np.array([-1601185.0, -5041977.0, 3554875.0]),
        1.4e9 + width * np.arange(channels),
        np.repeat(5e9 + seconds, len(first)),
        np.tile(first, times),
        np.tile(second, times),
        np.stack([u, v, w], axis=-1).reshape(-1, 3),
        noise * rng.normal(size=(*shape, 2)).view(complex)[..., 0] / np.sqrt(2 * weight),
        weight,
        rng.random(shape) < flagged,
    )
    if not sources:
        return observed
    x, y, flux = np.array(sources).T
    return replace(observed, data=observed.data + observed.fringes(x, y) @ flux)


def write(path, *windows, correlations=(9, 12), spectrum=True, centre=CENTRE, frame="J2000"):
    """One spectral window for each of `windows`. The sky is polarised, so the hands differ."""
    columns = [tables.makearrcoldesc("DATA", 0j, ndim=2, valuetype="complex")]
    if spectrum:
        columns.append(tables.makearrcoldesc("WEIGHT_SPECTRUM", 0.0, ndim=2, valuetype="float"))
    parallel = np.isin(correlations, (1, 5, 8, 9, 12))
    polarised = np.select([np.isin(correlations, (5, 9)), np.isin(correlations, (8, 12))], [1, -1])
    gains = np.where(parallel, 1 + 0.25 * polarised * (parallel.sum() > 1), 7j)
    with tables.default_ms(str(path), tables.maketabdesc(columns)) as main:
        main.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": "ITRF"})
        for number, seen in enumerate(windows):
            start, count = main.nrows(), len(seen.time)
            main.addrows(count)
            weight = seen.weight[..., None] * np.ones(len(gains))
            cells = {
                "TIME": seen.time,
                "INTERVAL": np.full(count, 10.0),
                "ANTENNA1": seen.antenna1,
                "ANTENNA2": seen.antenna2,
                "DATA_DESC_ID": np.full(count, number),
                "SCAN_NUMBER": 1 + ((seen.time - 5e9) // 10000).astype(int),
                "UVW": seen.uvw,
                "DATA": seen.data[..., None] * gains,
                "FLAG": seen.flag[..., None] | ~parallel,
                "WEIGHT": weight[:, 0],
                **({"WEIGHT_SPECTRUM": weight} if spectrum is True else {}),
            }
            for column, values in cells.items():
                main.putcol(column, values, start, count)
    seen = windows[0]
    _fill(path, "ANTENNA", NAME=seen.names, POSITION=seen.positions)
    _fill(path, "FIELD", NAME=["target"], PHASE_DIR=[np.array([centre])])
    _fill(path, "OBSERVATION", TELESCOPE_NAME=["test array"])
    _fill(path, "POLARIZATION", CORR_TYPE=[np.array(correlations)], NUM_CORR=[len(correlations)])
    _fill(path, "DATA_DESCRIPTION", SPECTRAL_WINDOW_ID=range(len(windows)))
    _fill(
        path,
        "SPECTRAL_WINDOW",
        CHAN_FREQ=[w.frequencies for w in windows],
        CHAN_WIDTH=[np.full(len(w.frequencies), 1e6) for w in windows],
        NUM_CHAN=[len(w.frequencies) for w in windows],
    )
    with edit(path, "FIELD") as field:
        field.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction", "Ref": frame})
    return path


def edit(path, subtable=""):
    return tables.table(str(path / subtable), readonly=False, ack=False)


def _fill(path, subtable, **columns):
    with edit(path, subtable) as table:
        for column, values in columns.items():
            table.addrows(len(values) - table.nrows())
            for row, value in enumerate(values):
                table.putcell(column, row, value)


def measurements(path, band=0):
    """An archive's measurements, read with NumPy alone."""
    with np.load(path) as arrays:
        names = (n for n in arrays if n.startswith(f"band{band}/") and n.endswith("/measurements"))
        return np.concatenate([arrays[name] for name in names])


def difference(found, expected):
    """The largest difference, relative to the peak."""
    return np.abs(found - expected).max() / np.abs(expected).max()
