"""A few numbers that tell whether an operator built from an archive is the one that wrote it.

Checksums show that the bytes are whole. The probe shows that this machine, this release and this
plugin make the same weights, windows and random numbers of them.
"""

import numpy as np

from mrop_plugin.operators.part import Context
from mrop_plugin.operators.sampling import Sampling
from mrop_plugin.sensing.model import Model
from mrop_plugin.sensing.streams import PHASES, Purpose
from mrop_plugin.units import LIGHT_SPEED

_WINDOWS = 256
_TOLERANCE = 1e-4


def probe(sampling: Sampling, model: Model) -> tuple[float, ...]:
    """The counts and powers of the whole band, then the response to a source in its last block."""
    layout = sampling.layout
    sums = float(layout.samples), float(layout.windows), layout.image_power, layout.window_power
    context, last = Context(sampling, model), len(sampling.starts) - 1
    if context.projector is None:
        return sums
    chunk = context.chunk(range(last, last + 1))
    assert chunk.windows is not None
    chosen = slice(None, None, -(-len(chunk.windows) // _WINDOWS))
    wanted = np.zeros(len(chunk.windows) + 1, bool)
    wanted[:-1][chosen] = True
    rows, channels = np.nonzero(wanted[chunk.labels])

    offset = np.array([0.31, -0.17, 0]) * sampling.coverage.field.width
    visibilities = np.zeros(chunk.labels.shape, np.complex64)
    turns = chunk.uvw[rows] @ offset * chunk.frequencies[channels] / LIGHT_SPEED
    visibilities[rows, channels] = np.exp(2j * np.pi * turns)
    values = chunk.average().forward(visibilities)
    response = context.projector.forward(chunk.windows[chosen], values[chosen])

    lit = np.flatnonzero(response)
    pattern = PHASES[layout.streams.draw(Purpose.PROBE, lit) % np.uint64(len(PHASES))]
    mixed = complex(np.sum(pattern * response[lit]))
    return *sums, float(np.linalg.norm(response)), mixed.real, mixed.imag


def same_probe(found: tuple[float, ...], stored: tuple[float, ...]) -> bool:
    if len(found) != len(stored) or found[:2] != stored[:2]:
        return False
    scales = np.abs([*stored[:4], *stored[4:5] * 3])
    return bool((np.abs(np.subtract(found, stored)) <= _TOLERANCE * scales).all())
