"""A few numbers that tell whether an operator built from an archive is the one that wrote it.

Checksums show that the bytes are whole. The probe shows that this machine, this release and this
plugin make the same weights, bins and random numbers of them.
"""

import numpy as np

from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.operators.bins import BaselineSubset, BinSums, binned_blocks
from mrop_plugin.operators.chunk import projection
from mrop_plugin.operators.sampling import Sampling
from mrop_plugin.operators.stages.average import Average
from mrop_plugin.sensing.model import Model, SensingModel
from mrop_plugin.sensing.streams import PHASES, Purpose

_BINS = 256
_TOLERANCE = 1e-4


def probe(sampling: Sampling, model: Model, threads: int = 1) -> tuple[float, ...]:
    """The counts and powers of the whole band, then the response to a source in its last block."""
    layout = model.layout
    counts = float(layout.samples), float(layout.windows), layout.image_power, layout.window_power
    if not isinstance(model, SensingModel):
        return counts
    last = [BaselineSubset.whole(sampling, len(sampling.baselines) - 1)]
    sums = BinSums(sampling, last)
    for binned in binned_blocks(sampling, last, threads):
        sums.add(binned)
    bins, block = sums.bins(), binned.block
    stage = projection(model, sums, bins)

    # The spare last place stands for a label of -1.
    reached, wanted = np.zeros((2, len(bins) + 1), bool)
    reached[binned.labels] = True
    chosen = np.flatnonzero(reached[stage.places])
    chosen = chosen[:: -(-len(chosen) // _BINS)]
    wanted[stage.places[chosen]] = True
    rows, channels = np.nonzero(wanted[binned.labels])
    offset = np.array([0.31, -0.17, 0]) * sampling.coverage.fov.width
    visibilities = np.zeros(binned.labels.shape, np.complex64)
    turns = block.uvw[rows] @ offset * block.frequencies[channels] / LIGHT_SPEED
    visibilities[rows, channels] = np.exp(2j * np.pi * turns)
    values = bins.scales * Average(binned.labels, binned.weights, len(bins)).forward(visibilities)
    response = model.forward(stage.bins[chosen], values[stage.places[chosen]])
    lit = np.flatnonzero(response)
    pattern = PHASES[layout.streams.draw(Purpose.PROBE, lit) % np.uint64(len(PHASES))]
    mixed = complex(np.sum(pattern * response[lit]))
    return *counts, float(np.linalg.norm(response)), mixed.real, mixed.imag


def same_probe(found: tuple[float, ...], stored: tuple[float, ...]) -> bool:
    if len(found) != len(stored) or found[:2] != stored[:2]:
        return False
    scales = np.abs([*stored[:4], *stored[4:5] * 3])
    return bool((np.abs(np.subtract(found, stored)) <= _TOLERANCE * scales).all())
