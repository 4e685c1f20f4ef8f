"""MeerKAT's whole beam, with a source outside the image, and with three that mispointing spoils.

The bright sources are added to a simulated field by direct sum.
"""

import json
from pathlib import Path

import numpy as np
from casacore import tables
from scipy.ndimage import gaussian_filter1d

from benchmarks.processes import mrop
from benchmarks.scoring import Restored
from benchmarks.wide import BANDS, WHOLE_BEAM, wide_field

CELL_ARCSEC = 12
# Each is y and x in pixels from the centre, and Jy.
OUTSIDE = ((300.3, -360.6, 0.1),)
SPOILT = ((-90.2, 140.4, 1.5), (-130.7, -120.1, 0.8), (165.5, 10.3, 0.4))
# The rms of each antenna's amplitude towards each, as from mispointing by 1.5′ at half power.
WANDER = 0.035
SELFCAL = "selfcal", "--amplitude"


def outside(folder: Path) -> None:
    _run(folder, "clean", (), 0, [("image",)])
    _run(folder, "outside", OUTSIDE, 0, [("image", "--no-outside"), ("image",)])
    _run(folder, "mispointed", SPOILT, WANDER, [("image",), (*SELFCAL, "--directions", "3")])


def _run(folder: Path, name: str, sources: tuple, wander: float, commands: list[tuple]) -> None:
    field = wide_field(folder, "meerkat", WHOLE_BEAM, cell=CELL_ARCSEC, radius=500)
    _add(field.path, sources, wander, np.radians(5) * bool(wander))
    archive, prefix = folder / "outside.mrop", folder / "outside"
    options = "--size", field.size, "--cell", CELL_ARCSEC, "--bands", BANDS, "--max-interval", 120
    mrop("compress", field.path, *options, "--out", archive, "--overwrite")
    for command in commands:
        cost, report = mrop(*command, archive, "--out", prefix)
        image = Restored(f"{prefix}-MFS-image.fits", field, WHOLE_BEAM.noise_jy)
        y, x = np.indices(image.blank.shape) - field.size // 2
        for source in sources:
            image.blank &= np.hypot(y - source[0], x - source[1]) > image.reach
        found = json.loads(report)
        kept = sum(direction["kept"] for direction in found.get("directions", ()))
        print(
            f"{name}, {' '.join(command)}: blank rms {1e6 * image.blank_rms():.1f} µJy; "
            f"{len(found['outside'])} outside, {kept} directions; {cost}"
        )


def _add(ms: Path, sources: tuple, wander: float, phase_error: float) -> None:
    """Each source's amplitudes `wander`, and then all data get that `phase_error` in radians."""
    random = np.random.default_rng(0)
    with tables.table(f"{ms}/SPECTRAL_WINDOW", ack=False) as window:
        waves = window.getcell("CHAN_FREQ", 0) / 299_792_458
    with tables.table(str(ms), readonly=False, ack=False) as table:
        data, uvw, first, second = map(table.getcol, ("DATA", "UVW", "ANTENNA1", "ANTENNA2"))
        times = np.unique(table.getcol("TIME"), return_inverse=True)[1]

        def drifting(rms: complex, integrations: float) -> np.ndarray:
            """(row, 1, 1) the product of two gains, which change over so many `integrations`."""
            white = random.standard_normal((times.max() + 1, second.max() + 1))
            smooth = gaussian_filter1d(white, integrations, axis=0)
            gains = np.exp(rms * smooth / smooth.std())
            return (gains[times, first] * gains[times, second].conj())[:, None, None]

        for y, x, flux in sources:
            north, east = np.radians(np.array([y, -x]) * CELL_ARCSEC / 3600)
            metres = uvw @ [east, north, np.sqrt(1 - east**2 - north**2) - 1]
            data += (
                flux * np.exp(2j * np.pi * np.outer(metres, waves))[..., None] * drifting(wander, 8)
            )
        table.putcol("DATA", data * drifting(1j * phase_error, 2))
