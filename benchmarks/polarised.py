"""A polarised deep field through the default archive: its price over Stokes I, and its errors."""

import json
from pathlib import Path

import numpy as np

from benchmarks.processes import Cost, mrop
from benchmarks.scoring import Restored
from benchmarks.wide import FULL, SETUPS, TINY, wide_field
from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.tasks.simulate import SimulateResult

BANDS, ROTATION = 16, 20.0
FEEDS = {"meerkat": "linear", "vla": "circular"}
# A source is bright if its polarised intensity is so many times the noise of a band.
_BRIGHT = 20


def polarised(folder: Path) -> None:
    # numba must first compile the kernels that such a field needs.
    _run(wide_field(folder, "vla", TINY, polarised=True), folder / "warm-up", "IQUV")
    for array in SETUPS:
        sky = {"polarised": True, "rotation_measure": ROTATION, "feeds": FEEDS[array]}
        field = wide_field(folder, array, FULL, **sky)
        for stokes in ("I", "IQUV"):
            size, first, second = _run(field, prefix := folder / f"polarised-{stokes}", stokes)
            print(f"{array}, {stokes}: {size / 1e6:.2f} MB; compress {first}; image {second}")
        _score(field, prefix)


def _run(field: SimulateResult, prefix: Path, stokes: str) -> tuple[int, Cost, Cost]:
    archive = prefix.with_suffix(".mrop")
    options = "--size", field.size, "--cell", field.cell_arcsec, "--bands", BANDS, "--overwrite"
    first, printed = mrop("compress", field.path, "--out", archive, "--stokes", stokes, *options)
    return json.loads(printed)["bytes"], first, mrop("image", archive, "--out", prefix)[0]


def _score(field: SimulateResult, prefix: Path) -> None:
    # Each is (band, plane, point), but for one noise in each band and plane.
    found, true, noises, squares = [], [], [], []
    for band in range(BANDS):
        paths = {plane: f"{prefix}-{band:04}-{plane}-image.fits" for plane in "QUV"}
        images = [Restored(path, field, FULL.noise_jy, plane) for plane, path in paths.items()]
        found.append([own.heights(own.pixels - own.truth) + own.fluxes for own in images])
        true.append([own.fluxes for own in images])
        noises.append([[own.header["NOISERMS"]] for own in images])
        squares.append((LIGHT_SPEED / images[0].frequency) ** 2)
    found, true, noises = np.array(found), np.array(true), np.array(noises)
    bright = (np.hypot(true[:, 0], true[:, 1]) / noises[:, 0]).min(axis=0) > _BRIGHT
    found, true = found[..., bright], true[..., bright]
    scales = np.sum(found * true, axis=(0, 1)) / np.sum(true**2, axis=(0, 1))
    angles = np.unwrap(np.arctan2(found[:, 1], found[:, 0]), axis=0) / 2
    rotations = np.array([source.rotation_measure for source in field.sources])[bright]
    print(
        f"  {bright.sum()} bright points: Q, U and V × {scales.min():.3f} to {scales.max():.3f}; "
        f"their rms error over the noise {np.sqrt(np.mean(((found - true) / noises) ** 2)):.2f}; "
        f"worst rotation measure {abs(np.polyfit(squares, angles, 1)[0] - rotations).max():.2f} "
        "rad/m² out"
    )
