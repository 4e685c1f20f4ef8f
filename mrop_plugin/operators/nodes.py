"""A few interpolation nodes that stand in for all the visibilities of a bin.

Within a bin the sky's visibilities are smooth, so ΣaV over its visibilities is ΣbV over a few
nodes, where b comes from Lagrange interpolation. The operator then grids only the nodes. Only the
sky is interpolated: weights, spectra and gains are all in a, and need not be smooth. The data are
never compressed this way, so this is no part of the archive format.

In frequency a row is a straight line in UVW, and a bound gives the number of Chebyshev nodes. In
time the nodes are some of the rows themselves. Real tracks curve, jitter and have gaps, so each
choice is tested on sources in the image's corners, and a stretch that fails is halved.
"""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.geometry import FieldOfView
from mrop_plugin.core.jit import njit
from mrop_plugin.core.units import LIGHT_SPEED

_MOST_NODES = 14
_LONGEST_STRETCH = 1024
_TRIAL_STRIDE = 61
# A source in a corner may err by so many times the accuracy, in rms. A bin's errors mostly cancel,
# and fall steeply inwards.
_TOLERANCE = 5


@dataclass(frozen=True)
class Interpolation:
    """Allows nodes in place of visibilities, as good as `accuracy` for any sky within `fov`."""

    fov: FieldOfView
    accuracy: float


def find_nodes(
    interpolation: Interpolation,
    runs: tuple[np.ndarray, np.ndarray],
    times: np.ndarray,  # (row,)
    uvw: np.ndarray,  # (row, 3)
    frequencies: np.ndarray,  # (channel,)
    labels: np.ndarray,  # (row, channel) as `Average` takes them
    factors: np.ndarray,  # (row, channel) likewise
    spectra: np.ndarray,  # (term, channel) each spectral term's polynomial
    most: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Nodes' UVW at the highest frequency, labels and (term, node) factors; None if over `most`.

    `runs` is the rows in the order of their runs, and where each run starts and the last ends.
    """
    reach = np.pi / LIGHT_SPEED * np.array(interpolation.fov.extents)
    tolerance = _TOLERANCE * interpolation.accuracy
    order, bounds = runs[0], np.stack([runs[1][:-1], runs[1][1:]], axis=1)
    nodes = (
        np.empty((most, 3)),
        np.empty(most, np.int32),
        np.empty((len(spectra), most), factors.dtype),
    )
    samples = times, uvw, frequencies, labels, factors, spectra
    # Failing is slow, so a few runs are tried first.
    trial = bounds[::_TRIAL_STRIDE].copy()
    count = _find(reach, tolerance, order, trial, *samples, *nodes)
    if count < 0 or count * len(order) > most * np.sum(trial[:, 1] - trial[:, 0]):
        return None
    if (count := _find(reach, tolerance, order, bounds, *samples, *nodes)) < 0:
        return None
    return nodes[0][:count].copy(), nodes[1][:count].copy(), nodes[2][:, :count].copy()


@njit(cache=True, nogil=True)
def _find(
    reach: np.ndarray,  # (3,) radians that a corner turns, for each metre and hertz
    tolerance: float,
    order: np.ndarray,  # (row,) the rows in the order of their runs
    bounds: np.ndarray,  # (run, 2) each run's first place in `order`, and one past its last
    times: np.ndarray,  # (row,)
    uvw: np.ndarray,  # (row, 3)
    frequencies: np.ndarray,  # (channel,)
    labels: np.ndarray,  # (row, channel)
    factors: np.ndarray,  # (row, channel)
    spectra: np.ndarray,  # (term, channel)
    node_uvw: np.ndarray,  # (node, 3), filled in
    node_labels: np.ndarray,  # (node,), filled in
    node_factors: np.ndarray,  # (term, node), filled in
) -> int:
    basis = np.empty((_LONGEST_STRETCH, _MOST_NODES))
    across = np.empty((len(frequencies), _MOST_NODES))
    picks, places = np.empty(_MOST_NODES, np.int64), np.empty(_MOST_NODES)
    fringes = np.empty((_LONGEST_STRETCH, 2), np.complex128)
    # In double precision, and complex if the factors are.
    row_sums = np.zeros(_MOST_NODES, node_factors.dtype) + np.zeros(_MOST_NODES)
    sums = np.empty((len(spectra), _MOST_NODES, _MOST_NODES), row_sums.dtype)
    owner = np.empty(len(frequencies), np.int32)
    count, top = 0, reach * frequencies[-1]
    for run in range(len(bounds)):
        start, stop = bounds[run, 0], bounds[run, 1]
        while start < stop:
            rows = order[start : min(start + _LONGEST_STRETCH, stop)]
            nt = _time_nodes(rows, times, uvw, top, tolerance, fringes, picks, basis)
            while nt == 0:
                rows = rows[: (len(rows) + 1) // 2]
                nt = _time_nodes(rows, times, uvw, top, tolerance, fringes, picks, basis)
            start += len(rows)
            slope = _find_owners(rows, uvw, reach, labels, owner)

            first = 0
            while first < len(owner):
                last = _bin_end(owner, first)
                if owner[first] >= 0:
                    within = frequencies[first:last]
                    nf = _frequency_nodes(within, slope, tolerance, places, across)
                    for term in range(len(spectra)):
                        sums[term, :nt, :nf] = 0
                        for r, row in enumerate(rows):
                            row_sums[:nf] = 0
                            for c in range(first, last):
                                factor = factors[row, c] * spectra[term, c]
                                for f in range(nf):
                                    row_sums[f] += factor * across[c - first, f]
                            for t in range(nt):
                                for f in range(nf):
                                    sums[term, t, f] += basis[r, t] * row_sums[f]
                    if count + nt * nf > len(node_labels):
                        return -1
                    for f in range(nf):
                        for t in range(nt):
                            for axis in range(3):
                                scaled = uvw[rows[picks[t]], axis] * (places[f] / frequencies[-1])
                                node_uvw[count, axis] = scaled
                            node_labels[count] = owner[first]
                            for term in range(len(spectra)):
                                node_factors[term, count] = sums[term, t, f]
                            count += sums[0, t, f] != 0
                first = last
    return count


@njit(cache=True, nogil=True)
def _find_owners(
    rows: np.ndarray, uvw: np.ndarray, reach: np.ndarray, labels: np.ndarray, owner: np.ndarray
) -> float:
    """Fill in `owner` (channel,) with bins, or -1. Returns a corner's most radians a hertz."""
    owner[:] = -1
    slope = 0.0
    for row in rows:
        u, v, w = uvw[row, 0] * reach[0], uvw[row, 1] * reach[1], uvw[row, 2] * reach[2]
        slope = max(slope, abs(u) + abs(v) + abs(w))
        for channel in range(len(owner)):
            owner[channel] = max(owner[channel], labels[row, channel])
    return slope


@njit(cache=True, nogil=True)
def _bin_end(owner: np.ndarray, first: int) -> int:
    """One past the last channel of the bin that starts at `first`."""
    last = first + 1
    for channel in range(first + 1, len(owner) if owner[first] >= 0 else 0):
        if owner[channel] == owner[first]:
            last = channel + 1
        elif owner[channel] >= 0:
            break
    return last


@njit(cache=True, nogil=True)
def _nodes_needed(half_turn: float, tolerance: float) -> int:
    """Chebyshev nodes for a fringe that turns by ±`half_turn`: the error is 2(φ/2)ⁿ/n!."""
    count, error = 1, half_turn
    while error > tolerance and count < _MOST_NODES:
        count += 1
        error *= half_turn / 2 / count
    return count


@njit(cache=True, nogil=True)
def _frequency_nodes(
    frequencies: np.ndarray, slope: float, tolerance: float, places: np.ndarray, basis: np.ndarray
) -> int:
    """Fill in `places` (node,) and `basis` (channel, node). Returns how many nodes there are."""
    middle, half = (frequencies[-1] + frequencies[0]) / 2, (frequencies[-1] - frequencies[0]) / 2
    count = min(_nodes_needed(slope * half, tolerance), len(frequencies))
    for f in range(count):
        spaced = count < len(frequencies)
        places[f] = middle - half * np.cos(np.pi * (f + 0.5) / count) if spaced else frequencies[f]
    _lagrange(frequencies, places[:count], basis)
    return count


@njit(cache=True, nogil=True)
def _time_nodes(
    rows: np.ndarray,  # (n,) some consecutive rows of one run
    times: np.ndarray,  # (row,)
    uvw: np.ndarray,  # (row, 3)
    reach: np.ndarray,  # (3,) radians that a corner turns, for each metre
    tolerance: float,
    fringes: np.ndarray,  # (n or more, 2) of working space
    picks: np.ndarray,  # (node,), filled in
    basis: np.ndarray,  # (n or more, node), filled in
) -> int:
    """Fill in which of `rows` are nodes, and their basis. Returns how many, or 0 if none serve."""
    n, turn = len(rows), 0.0
    for r, row in enumerate(rows):
        u = (uvw[row, 0] - uvw[rows[0], 0]) * reach[0]
        v = (uvw[row, 1] - uvw[rows[0], 1]) * reach[1]
        w = (uvw[row, 2] - uvw[rows[0], 2]) * reach[2]
        # The other two corners differ only in the sign of the w-term.
        fringes[r, 0], fringes[r, 1] = _fringe(u + v + w), _fringe(u - v + w)
        turn = max(turn, abs(u) + abs(v) + abs(w))
    when = times[rows] - times[rows[0]]
    least = _nodes_needed(turn / 2, tolerance)
    for count in range(least, min(least + 4, _MOST_NODES + 1, n)):
        distinct = True
        for t in range(count):
            spaced = int((n - 1) * (1 - np.cos(np.pi * (t + 0.5) / count)) / 2 + 0.5)
            picks[t] = min(max(spaced, picks[t - 1] + 1 if t else 0), n - count + t)
            distinct &= t == 0 or when[picks[t]] > when[picks[t - 1]]
        if distinct:
            _lagrange(when, when[picks[:count]], basis)
            if _interpolates(fringes[:n], picks[:count], basis, tolerance):
                return count
    if n > _MOST_NODES:
        return 0
    basis[:n, :n] = 0
    for t in range(n):
        picks[t], basis[t, t] = t, 1
    return n


@njit(cache=True, nogil=True)
def _fringe(phase: float) -> complex:
    return complex(np.cos(phase), np.sin(phase))


@njit(cache=True, nogil=True, fastmath=True)
def _interpolates(
    fringes: np.ndarray, picks: np.ndarray, basis: np.ndarray, tolerance: float
) -> bool:
    """Whether `basis` (row, node) gives `fringes` (row, 2) from those at `picks` (node,)."""
    error = 0.0
    for r in range(len(fringes)):
        one, other, size = -fringes[r, 0], -fringes[r, 1], 0.0
        for t, pick in enumerate(picks):
            one += basis[r, t] * fringes[pick, 0]
            other += basis[r, t] * fringes[pick, 1]
            size += abs(basis[r, t])
        error += max(one.real**2 + one.imag**2, other.real**2 + other.imag**2)
        # Large weights of both signs would magnify the gridder's own error.
        if size > 10:
            return False
    return error <= tolerance**2 * len(fringes)


@njit(cache=True, nogil=True, fastmath=True)
def _lagrange(points: np.ndarray, nodes: np.ndarray, basis: np.ndarray) -> None:
    """basis[i, j] = the polynomial that is 1 at nodes[j] and 0 at the others, at points[i]."""
    # Row 0 holds the denominators, so it is filled last.
    for j, node in enumerate(nodes):
        scale = 1.0
        for k, other in enumerate(nodes):
            scale *= node - other if k != j else 1.0
        basis[0, j] = 1 / scale
    for i in range(len(points) - 1, -1, -1):
        before, after = 1.0, 1.0
        for j in range(len(nodes)):
            basis[i, j] = basis[0, j] * before
            before *= points[i] - nodes[j]
        for j in range(len(nodes) - 1, -1, -1):
            basis[i, j] *= after
            after *= points[i] - nodes[j]
