"""The antennas, times and frequencies that --reweight has weighted down the most."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from mrop_plugin.archive.metadata import Observation
from mrop_plugin.core.block import baseline_antennas
from mrop_plugin.core.text import named
from mrop_plugin.core.units import format_frequencies, format_times
from mrop_plugin.imaging.bad_data import BadData
from mrop_plugin.imaging.result import Culprit

_MOST_ANTENNAS, _MOST_EVENTS, _MOST_BASELINES = 5, 4, 3
# An antenna is to blame if three quarters of its baselines lose so many times what others do.
_WORSE = 3.0
# An event reaches as far as it loses this part of what it does at its worst.
_EDGE = 0.25
# One that has under this part of all that was lost is not told of.
_MINOR = 0.03
# Baselines are named, or bounded in length, by those that have this part of an event's loss.
_MOST_OF_IT = 0.9


def culprits(found: BadData, observation: Observation) -> Iterator[Culprit]:
    """Antennas first, and then what is left, as boxes in time and frequency."""
    lost, names = found.lost, observation.antennas
    ends, least = baseline_antennas(np.arange(len(lost))), _MINOR * lost.sum()
    weights = found.weights.sum(axis=(1, 2)) / found.weights.sum()

    def described(
        share: float, where: np.ndarray, antennas: tuple[str, ...], which: str
    ) -> Culprit:
        times, channels = (np.flatnonzero(where.any(axis=axis))[[0, -1]] for axis in (1, 0))
        when = format_times(found.excess.times[times[0]], found.last_times[times[1]])
        edges = found.excess.frequencies[channels[0]], found.last_frequencies[channels[1]]
        return Culprit(antennas, which, when, format_frequencies(*edges), float(share))

    for _ in range(_MOST_ANTENNAS):
        if (antenna := _worst_antenna(lost.sum(axis=(1, 2)), weights, ends)) is None:
            break
        mine = (ends == antenna).any(axis=0)
        # What all the other baselines lose at the same time is not its fault.
        ours, theirs = (found.weights[rows].sum(axis=0) for rows in (mine, ~mine))
        shared = lost[~mine].sum(axis=0) * np.divide(ours, theirs, out=0 * ours, where=theirs > 0)
        if (plane := (lost[mine].sum(axis=0) - shared).clip(0)).sum() > least:
            name = names[antenna]
            yield described(plane.sum(), plane > _EDGE * plane.max(), (name,), f"antenna {name}")
        lost[mine], weights[mine] = 0, 0
    for _ in range(_MOST_EVENTS):
        plane = lost.sum(axis=0)
        # Flags leave gaps of a cell or two within an event.
        bright = plane > _EDGE * plane.max()
        events = ndimage.label(ndimage.maximum_filter(bright, 3))[0]
        event = events == events.flat[plane.argmax()]
        if not bright.any() or (shares := lost[:, event].sum(axis=1)).sum() <= least:
            return
        yield described(shares.sum(), event & bright, *_baselines(shares, weights > 0, observation))
        lost[:, event] = 0


def _worst_antenna(lost: np.ndarray, weights: np.ndarray, ends: np.ndarray) -> int | None:
    shares, ends = lost[weights > 0] / weights[weights > 0], ends[:, weights > 0]
    worst = {
        a: np.quantile(shares[(ends == a).any(axis=0)], 0.25) for a in np.unique(ends).tolist()
    }
    if len(worst) < 4:
        return None
    antenna = max(worst, key=worst.__getitem__)
    return (
        antenna if worst[antenna] > _WORSE * np.median(shares[(ends != antenna).all(0)]) else None
    )


def _baselines(
    shares: np.ndarray, present: np.ndarray, observation: Observation
) -> tuple[tuple[str, ...], str]:
    """The antennas, if only a few baselines have most of the `shares`; and those in words."""
    ends, most = baseline_antennas(np.arange(len(shares))), _MOST_OF_IT * shares.sum()
    order = np.argsort(-shares)
    if (
        len(worst := order[: 1 + np.searchsorted(np.cumsum(shares[order]), most)])
        <= _MOST_BASELINES
    ):
        pairs = np.array(observation.antennas)[ends[:, worst].T].tolist()
        antennas = tuple(sorted({name for pair in pairs for name in pair}))
        return antennas, f"baseline{'s' * (len(pairs) > 1)} {named(map('&'.join, pairs))}"
    positions = np.array(observation.positions)
    order = np.argsort(lengths := np.linalg.norm(positions[ends[0]] - positions[ends[1]], axis=1))
    longest = lengths[order[np.searchsorted(np.cumsum(shares[order]), most)]]
    short = 0 < longest < np.median(lengths[present])
    return (), f"mostly baselines under {longest:.0f} m" if short else "many baselines"
