"""docs/reference/archive-format.md, followed to the letter with NumPy and plain integers,
sharing no code
with the product: the random streams, and a reader that gives each band's operator as a matrix."""

import hashlib
import json
import math
import zipfile
import zlib

import numpy as np

C = 299792458.0
MASK = 2**64 - 1
SKETCH, SIGN, OFFSET, GAUSSIAN, DITHER = 1, 2, 3, 4, 6
POWERS = -np.log((np.arange(256) + 0.5) / 256)


def word(key, *indices):
    for index in indices:
        x = (key + (int(index) + 1) * 0x9E3779B97F4A7C15) & MASK
        x = ((x ^ (x >> 30)) * 0xBF58476D1CE4E5B9) & MASK
        x = ((x ^ (x >> 27)) * 0x94D049BB133111EB) & MASK
        key = x ^ (x >> 31)
    return key


def antenna_key(name):
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], "little")


def byte_pairs(key, count):
    stream = b"".join(word(key, i).to_bytes(8, "little") for i in range(-(-count // 4)))
    return np.frombuffer(stream, np.uint8).reshape(-1, 2)[:count].T


def sketches(seed, band, batch, names, projections):
    """α and β, (projection, antenna)."""
    pairs = [
        byte_pairs(word(seed, band, SKETCH, batch, antenna_key(n)), projections) for n in names
    ]
    return np.exp(2j * np.pi / 256 * np.stack(pairs, axis=-1))


def signs(seed, band, batch, count):
    key = word(seed, band, SIGN, batch)
    return np.array([1 - 2 * (word(key, m // 64) >> m % 64 & 1) for m in range(count)])


def sense(sensing, settings, seed, band, names, windows, values):
    """The paper's equations, batch by batch. `windows` is (antenna1, antenna2, batch or rank), and
    `values` is (window, column); the result is (measurement, column)."""
    size, slots, most = (settings[key] for key in ("measurements", "modulations", "projections"))
    keys = [antenna_key(name) for name in names]
    if sensing == "gaussian":
        columns = []
        for i, j, batch in windows:
            phase, modulus = byte_pairs(word(seed, band, GAUSSIAN, batch, keys[i], keys[j]), size)
            columns.append(
                np.sqrt(POWERS[modulus] / POWERS.mean()) * np.exp(2j * np.pi * phase / 256)
            )
        return np.array(columns).T @ values / np.sqrt(size)

    matrices = {}
    for (i, j, batch), value in zip(windows, values, strict=True):
        if settings["average"]:
            batch += word(seed, band, OFFSET, keys[i], keys[j]) % slots
        matrix = matrices.setdefault(batch, np.zeros((len(names), len(names), len(value)), complex))
        matrix[i, j], matrix[j, i] = value, value.conj()
    sums = np.zeros((slots, most, values.shape[1]), complex)
    for batch, matrix in matrices.items():
        alpha, beta = sketches(seed, band, batch, names, most)
        gamma = np.arange(slots) == batch % slots
        if settings["modulation"] == "dense":
            gamma = signs(seed, band, batch, slots) / np.sqrt(slots)
        elif settings["modulation"] == "sparse":
            gamma = gamma * signs(seed, band, batch, 1)
        sums += gamma[:, None, None] * np.einsum("pi,ijc,pj->pc", alpha.conj(), matrix, beta)
    counts = [most - (m >= size - slots * (most - 1)) for m in range(slots)]
    return np.concatenate([sums[m, :n] / np.sqrt(2 * n) for m, n in enumerate(counts)])


class Fields:
    """Format 2's packed integers."""

    def __init__(self, packed):
        self.rest = packed.tobytes()

    def read(self, count):
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def number(self, size):
        return int.from_bytes(self.read(size), "little")

    def unsigned(self, count):
        values = [0] * count
        for place in range(self.number(1)):
            length = self.number(4)
            plane = zlib.decompress(self.read(length), -15) if length else self.read(count)
            values = [v + (digit << 8 * place) for v, digit in zip(values, plane, strict=True)]
        return values

    def signed(self, count):
        return [z // 2 if z % 2 == 0 else -(z + 1) // 2 for z in self.unsigned(count)]

    def take(self, *shape, flags=False):
        mode, count = self.number(1), math.prod(shape)
        values = np.zeros(count, np.int64)
        if mode & 4:
            others = self.number(4)
            places = np.cumsum(np.array(self.unsigned(others), int) + 1) - 1
            values[places] = 1 if flags else self.signed(others)
        elif flags:
            values[:] = np.unpackbits(np.array(self.unsigned(-(-count // 8)), np.uint8))[:count]
        else:
            values[:] = self.signed(count)
        values = values.reshape(shape)
        for bit, axis in ((1, -1), (2, -2)):
            values = values.cumsum(axis) if mode & bit else values
        return values % 2 == 1 if flags else values


def turn(seconds):
    """S and K."""
    turns = seconds / 86164.0989
    angle = (turns - np.rint(turns)) * (2 * np.pi)
    term, sine, cosine = 1.0, 0.0, 0.0
    for k in range(1, 29, 2):
        term = term * angle / k
        sine = sine + term
        term = -term * angle / (k + 1)
        cosine = cosine + term
    return sine[:, None], cosine[:, None]


def decode(packed, rows, frequencies, step, antennas):
    """One block's rows as (time, layer, antenna1, antenna2, uvw, {frequency: weight})."""
    take = Fields(packed).take
    layers, start = take(2)
    times = np.cumsum([start, *take(layers - 1)]).view(float)
    frequencies = frequencies[~take(len(frequencies), flags=True)]
    pairs = np.array([(i, j) for j in range(antennas) for i in range(j)])
    pairs = pairs[take(len(pairs), flags=True)]
    used = np.unique(pairs).tolist()
    there = ~take(len(used), layers, flags=True)
    roots = np.zeros(there.shape, int)
    roots.T[there.T] = take(there.sum())
    possible = [
        (i, j, layer)
        for i, j in pairs
        for layer in np.flatnonzero(there[used.index(i)] & there[used.index(j)])
    ]
    present = np.array(possible)[~take(len(possible), flags=True)]

    units = 2.0 ** take(4)
    c0, c1, c2 = (unit * take(3, len(used)).T[:, None] for unit in units[:3])
    sine, cosine = turn(times - times[0] + take(layers) * units[3])
    track = c0 + c1 * sine + c2 * cosine
    positions = np.rint(track - track[roots, np.arange(layers)])
    positions[there] += np.transpose([take(there.sum()) for _ in "uvw"])
    own = np.transpose([take(rows) for _ in "uvw"])

    usual, flags = (take(n, len(frequencies), flags=True) for n in (layers, rows))
    by_antenna = np.zeros(there.shape, int)
    by_antenna[there] = take(there.sum())
    by_channel, by_row = take(layers, len(frequencies)), take(rows)
    by_sample = take(rows, len(frequencies))
    for row, (i, j, layer) in enumerate(present):
        ends = [used.index(i), used.index(j)]
        uvw = (positions[ends[1], layer] - positions[ends[0], layer] + 32 * own[row]) * step
        levels = (
            by_antenna[ends, layer].sum() + by_channel[layer] + by_row[row] + 8 * by_sample[row]
        )
        usable = flags[row] == usual[layer]
        weights = dict(zip(frequencies[usable], 2 ** (levels[usable] / 16), strict=True))
        yield times[layer], layer, i, j, uvw, weights


def unrounded(packed, count, parts, seed, band, first=0):
    """(count, parts) measurements, in steps."""
    take = Fields(packed).take
    whole = np.concatenate([take(min(2**20, count - n), parts) for n in range(0, count, 2**20)])
    start, stop = first * parts, (first + count) * parts
    octets = byte_pairs(word(seed, band, DITHER), -(-stop // 2)).T.ravel()[start:stop]
    return whole - (octets.reshape(whole.shape) - 127.5) / 256


def unpack_first(packed):
    packed = packed.tobytes()
    while packed:
        count, width = int.from_bytes(packed[:8], "little"), packed[8]
        planes = np.frombuffer(packed, np.uint8, count * width, 9).reshape(width, count)
        zigzag = [int.from_bytes(digits.tobytes(), "little") for digits in planes.T]
        yield np.array([z // 2 if z % 2 == 0 else -(z + 1) // 2 for z in zigzag], np.int64)
        packed = packed[9 + count * width :]


def bits(field, *shape):
    return np.unpackbits(field.astype(np.uint8))[: math.prod(shape)].reshape(shape).astype(bool)


def decode_first(packed, rows, frequencies, step, _):
    """As `decode`, for format 1."""
    head, times, channels, pairs, present, roots, fit, misses, own, flags, tops, drops = (
        unpack_first(packed)
    )
    layers, baselines, differenced = head
    times = np.cumsum(times).view(float)
    frequencies = frequencies[bits(channels, len(frequencies))]
    pairs = np.cumsum(pairs.reshape(2, -1), axis=1)
    used = np.unique(pairs).tolist()
    roots, fit, misses = (
        roots.reshape(-1, layers) - 1,
        fit.reshape(-1, 3, 3) / 256,
        misses.reshape(3, -1),
    )

    sine, cosine = turn(times - times[0])
    track = fit[:, None, 0] + fit[:, None, 1] * sine + fit[:, None, 2] * cosine
    positions = np.rint(track - track[roots, np.arange(layers)])
    positions[roots >= 0] += (np.cumsum(misses, axis=1) if differenced else misses).T

    flags, tops, drops = bits(flags, rows, len(frequencies)), np.cumsum(tops), iter(drops)
    for row, (baseline, layer) in enumerate(np.argwhere(bits(present, baselines, layers))):
        i, j = pairs[:, baseline]
        steps = positions[used.index(j), layer] - positions[used.index(i), layer]
        uvw = (steps + 32 * own.reshape(3, -1)[:, row]) * step
        weights = {f: 2 ** ((tops[row] - next(drops)) / 2) for f in frequencies[~flags[row]]}
        yield times[layer], layer, i, j, uvw, weights


def blocks_of(band, record):
    """Each one's partition, name and rows."""
    if "partitions" not in record:
        return [(0, f"band{band}/block{n}", rows) for n, (rows, _) in enumerate(record["blocks"])]
    return [
        (partition["number"], f"band{band}/partition{partition['number']}/block{n}", rows)
        for partition in record["partitions"]
        for n, (rows, _) in enumerate(partition["blocks"])
    ]


def read_samples(arrays, band, meta):
    """Every usable visibility, block by block, as a record array."""
    samples, record = [], meta["bands"][band]
    decoder = decode_first if meta["format_version"] == 1 else decode
    antennas = len(meta["observation"]["antennas"])
    for number, (partition, name, rows) in enumerate(blocks_of(band, record)):
        if record["uvw_step"]:
            frequencies = arrays[f"band{band}/frequencies"]
            for time, layer, i, j, uvw, weights in decoder(
                arrays[name], rows, frequencies, record["uvw_step"], antennas
            ):
                where = partition, number, layer, i, j, uvw
                samples += [(*where, f, w, 0, time) for f, w in weights.items()]
            continue
        layer, i, j, uvw, f, w, v = (
            arrays[f"{name}/{part}"]
            for part in (
                "layer",
                "antenna1",
                "antenna2",
                "uvw",
                "frequencies",
                "weights",
                "visibilities",
            )
        )
        samples += [
            (partition, number, layer[r], i[r], j[r], uvw[r], f[c], w[r, c], v[r, c], 0)
            for r, c in np.argwhere(w)
        ]
    names = "partition block layer antenna1 antenna2 uvw frequency weight value time"
    kinds = (int, int, int, int, int, (float, 3), float, float, complex, float)
    return np.array(samples, list(zip(names.split(), kinds, strict=True))).view(np.recarray)


def imaging_weights(samples, weighting, fov, batches):
    cells = samples.uvw[:, :2] * (samples.frequency / C * (fov * weighting["grid"]))[:, None]
    u, v = cells.T
    cells = np.floor(np.where(((v < 0) | ((v == 0) & (u < 0)))[:, None], -cells, cells))
    cell = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    density = np.bincount(cell, samples.weight)
    f_squared = (5 * 10 ** -weighting["robust"]) ** 2 * density.sum() / np.sum(density**2)
    divisors = {"natural": 1, "uniform": density[cell], "briggs": 1 + density[cell] * f_squared}
    weights = samples.weight / divisors[weighting["scheme"]]
    if weighting["normalise_batches"]:
        weights /= np.bincount(batches, weights / samples.weight)[batches]
    return weights / weights.sum()


def window_ranks(samples, frequencies, fov, average, longest, cube=False):
    depth = fov**2 / (1 + math.sqrt(1 - fov**2 / 2))
    scale, runs, latest, ranks = np.array([fov, fov, depth]) / (C * average), {}, {}, []
    for sample in samples:
        pair = sample.antenna1, sample.antenna2
        anchor, first, groups, start, partition = runs.get(pair, (None, 0, [-1], 0, None))
        lasts = (sample.time - start) + (sample.time - latest.get(pair, 0))
        if (
            partition != sample["partition"]
            or np.linalg.norm((sample.uvw - anchor) * scale) * frequencies[-1] > 1
            or (longest and sample.time > latest[pair] and lasts > longest * (1 + 2**-10))
        ):
            pitch = max(np.linalg.norm(sample.uvw * scale), 1024 if cube else 0)
            places = np.floor((frequencies - frequencies[0]) * pitch)
            first, groups = first + groups[-1] + 1, np.unique(places, return_inverse=True)[1]
            runs[pair] = sample.uvw, first, groups, sample.time, sample["partition"]
        latest[pair] = sample.time
        ranks.append(first + groups[np.searchsorted(frequencies, sample.frequency)])
    return np.array(ranks)


def read(path, band=0, stokes=None, pointing=0):
    """The band's operator as a (measurement, pixel) matrix, and its measurements."""
    with zipfile.ZipFile(path) as container, np.load(path) as arrays:
        meta, arrays = json.loads(container.read("meta.json")), dict(arrays)
    arrays = {name: arrays[own.get("same_as", name)] for name, own in meta["entries"].items()}
    if "pointings" in meta:
        meta, folder = meta["pointings"][pointing], f"pointing{pointing}/"
        arrays = {n.removeprefix(folder): own for n, own in arrays.items() if n.startswith(folder)}
    if further := stokes and meta["stokes"].index(stokes):
        meta["bands"] = meta["planes"][further - 1]
        arrays = {name[2:]: own for name, own in arrays.items() if name.startswith(f"{stokes}/")}
    record, size, cell = meta["bands"][band], meta["geometry"]["size"], meta["geometry"]["cell"]
    samples, settings = read_samples(arrays, band, meta), record["settings"]
    when = np.c_[samples.block, samples.layer, samples.frequency]
    batches = np.unique(when, axis=0, return_inverse=True)[1].ravel()
    weights = imaging_weights(samples, meta["weighting"], size * cell, batches)

    y, x = np.indices((size, size)).reshape(2, -1)
    east, north = (size // 2 - x) * cell, (y - size // 2) * cell
    metres = samples.uvw @ np.stack([east, north, np.sqrt(1 - east**2 - north**2) - 1])
    fourier = np.sqrt(weights)[:, None] * np.exp(
        2j * np.pi * metres * samples.frequency[:, None] / C
    )
    if not record["uvw_step"]:
        return fourier, np.sqrt(weights) * samples.value

    def measurements(variances, parts=2, folder=f"band{band}", listed=record):
        if not listed.get("step"):
            return arrays[f"{folder}/measurements"]
        count, first = listed.get("bins", settings["measurements"]), listed.get("first_bin", 0)
        steps = unrounded(arrays[f"{folder}/rounded"], count, parts, meta["seed"], band, first)
        return steps @ [1, 1j][:parts] * listed["step"] * np.sqrt(variances)

    if meta["sensing"] == "dirty":
        variance = np.sum(weights**2 / samples.weight) / 2
        return (fourier.conj().T @ fourier).real, measurements(variance, parts=1)

    if settings["average"]:
        frequencies = arrays[f"band{band}/frequencies"]
        rule = size * cell, settings["average"], meta.get("max_interval"), meta.get("cube")
        batches = window_ranks(samples, frequencies, *rule)
        order = np.c_[samples["partition"], samples.antenna2, samples.antenna1, batches]
    else:
        order = np.c_[batches, samples.antenna2, samples.antenna1]
    _, first, window = np.unique(order, axis=0, return_index=True, return_inverse=True)
    inside, older = window.ravel() == np.arange(len(first))[:, None], meta["format_version"] < 3
    shares = inside * (weights if older else samples.weight)
    shares /= shares.sum(axis=1)[:, None]
    imaging, variances = inside @ weights, shares**2 @ (1 / samples.weight)
    values = np.sqrt(imaging)[:, None] * (shares / np.sqrt(weights) @ fourier)
    powers = imaging * variances
    if meta["sensing"] == "averaged" and older:
        return values, measurements(powers / 2)
    if meta["sensing"] == "averaged":
        means = [
            measurements(
                variances[samples["partition"][first] == listed["number"]] / 2,
                folder=f"band{band}/partition{listed['number']}",
                listed=listed,
            )
            for listed in record["partitions"]
        ]
        return values, np.sqrt(imaging) * np.concatenate(means)
    windows = np.c_[samples.antenna1, samples.antenna2, batches][first].tolist()
    names = meta["observation"]["antennas"]
    sensed = sense(meta["sensing"], settings, meta["seed"], band, names, windows, values)
    return sensed, measurements(powers.sum() / (2 * len(sensed)))
