"""Deep fields: many points between the pixels, and a radio galaxy in their midst."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import mrop_plugin
from benchmarks.cases import real_or_built_in
from mrop_plugin.simulation.arrays import load_array
from mrop_plugin.tasks.simulate import SimulateResult

BRIGHTEST_JY, GALAXY_JY, GALAXY_PIXELS, TRACK_SECONDS = 0.1, 0.1, 128, 4 * 3600

# Each array's table, and its stand-in.
ARRAYS = {
    "meerkat": ("arrays/meerkat.itrf.txt", "meerkat-like"),
    "vla": ("arrays/vlab.itrf.txt", "vla-b"),
}


@dataclass(frozen=True)
class Scale:
    """How large and how deep a field is. `noise_jy` is that of its naturally weighted image."""

    size: int
    sources: int
    integrations: int
    channels: int
    noise_jy: float


ONE_CHANNEL = Scale(size=512, sources=250, integrations=60, channels=1, noise_jy=1e-5)
_CELL_ARCSEC = {"meerkat": 2.0, "vla": 1.0}


def deep_field(
    ms: Path, array: str, scale: Scale, flagged: float = 0.0, radius: float = 0.0, **options: Any
) -> SimulateResult:
    """Observe with one of `ARRAYS`, or its dishes within a `radius` in metres of its middle.

    `options` are further ones of `simulate`.
    """
    table, stand_in = ARRAYS[array]
    positions = real_or_built_in(table, stand_in)
    if isinstance(positions, Path):
        # A table's name is taken for its telescope's, which decides the primary beam.
        positions = shutil.copyfile(positions, ms.with_name(f"{stand_in}.txt"))
    if radius:
        whole = load_array(positions)
        near = np.linalg.norm(whole.positions - np.median(whole.positions, axis=0), axis=1) < radius
        positions = ms.with_name(f"{stand_in}.txt")
        np.savetxt(positions, np.column_stack([whole.positions, whole.diameters])[near], "%.4f")
    baselines = len(load_array(positions).baselines[0])
    usable = baselines * scale.integrations * scale.channels * (1 - flagged)
    return mrop_plugin.simulate(
        out=ms,
        array=positions,
        size=scale.size,
        sky=real_or_built_in("sky/3c353.fits", "galaxy"),
        sky_size=min(GALAXY_PIXELS, scale.size // 4),
        sky_flux=GALAXY_JY,
        sources=scale.sources,
        brightest=BRIGHTEST_JY,
        integrations=scale.integrations,
        integration_time=TRACK_SECONDS / scale.integrations,
        channels=scale.channels,
        # An image takes only the real part of each visibility's noise.
        noise=scale.noise_jy * (2 * usable) ** 0.5,
        flagged=flagged,
        overwrite=True,
        **options,
    )


def one_channel(folder: Path, array: str, gain_errors: bool) -> SimulateResult:
    """With `gain_errors`, each antenna drifts by 5° in phase and 3% in amplitude."""
    errors = {"phase_error": "5deg", "amplitude_error": 0.03} if gain_errors else {}
    ms = folder / f"deep-{array}{'-errors' * gain_errors}.ms"
    return deep_field(ms, array, ONE_CHANNEL, cell=_CELL_ARCSEC[array], **errors)
