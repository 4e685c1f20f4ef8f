"""Self-calibration: deep fields with and without errors, and real sets beside CASA's gaincal."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks.deep import Scale
from benchmarks.processes import mrop, timed, wsclean
from benchmarks.real import unpacked
from benchmarks.scoring import Restored
from benchmarks.wide import SETUPS, wide_field

SCALE = Scale(size=512, sources=250, integrations=120, channels=16, noise_jy=6e-6)
BANDS, INTEGRATION = 4, "120s"
ERRORS = {"phase_error": "15deg", "amplitude_error": 0.04}
# In units of the naturally weighted noise.
_BRIGHT = 300

# Each set, with its pixels a side, their size in arcsec, and its integration.
SETS = (("vla-3c286", 256, 1, "10s"), ("meerkat-j1939", 1024, 2, "16s"))
GAINCAL_MODES = "p", "p", "ap", "ap"


def selfcal(folder: Path) -> None:
    for name, *options in SETS:
        if ms := unpacked(name, folder):
            _real(ms, *options)
    for array in SETUPS:
        _deep(folder, array)


def _deep(folder: Path, array: str) -> None:
    archive, prefix = folder / "selfcal.mrop", folder / "selfcal"
    for errors in ({}, ERRORS):
        field = wide_field(folder, array, SCALE, **errors)
        options = ["--size", field.size, "--cell", field.cell_arcsec, "--bands", BANDS]
        options += ["--max-interval", INTEGRATION, "--out", archive, "--overwrite"]
        windows = 0
        for sensing in ("averaged", "mrop"):
            size = ["--measurements", windows // 2] * bool(windows)
            made = json.loads(
                mrop("compress", field.path, *options, "--sensing", sensing, *size)[1]
            )
            windows = made["measurements"] // BANDS
            for command in (["image"], ["selfcal", "--amplitude"]):
                cost, _ = mrop(*command, archive, "--out", prefix)
                image = Restored(f"{prefix}-MFS-image.fits", field, SCALE.noise_jy)
                bright = image.fluxes > _BRIGHT * SCALE.noise_jy
                print(
                    f"{array}, {'with' if errors else 'no'} errors, {sensing}, {command[0]}: "
                    f"blank rms {1e6 * image.blank_rms():.2f} µJy; bright points' flux × "
                    f"{np.median(image.flux_ratios()[bright]):.3f}, and shift "
                    f"{np.hypot(*np.median(image.shifts()[bright], axis=0)):.3f} px; {cost}"
                )


def _real(ms: Path, size: int, cell: float, integration: str) -> None:
    archive, prefix = ms.with_suffix(".mrop"), ms.with_suffix("")
    grid = "--size", size, "--cell", cell, "--max-interval", integration
    mrop("compress", ms, "--out", archive, "--overwrite", *grid)
    # The first of these only has numba compile its kernels.
    for number, command in enumerate([["selfcal"], ["image"], ["selfcal", "--amplitude"]]):
        cost, _ = mrop(*command, archive, "--out", prefix)
        if number:
            print(f"{ms.stem}, {command[0]}: dynamic range {_dynamic_range(prefix):,.0f}; {cost}")

    casa = os.environ.get("MROP_CASA_PYTHON", ".venv-casa/bin/python")
    if not shutil.which(casa):
        print("gaincal is left out: run `make casa` first, or set MROP_CASA_PYTHON.")
        return
    settings = f"-reorder -weight briggs 0 -size {size} {size} -scale {cell}asec".split()
    for mode in (None, *GAINCAL_MODES):
        if mode:
            timed(casa, Path(__file__).with_name("gaincal.py"), ms, mode)
        if not wsclean(*settings, "-name", prefix, ms, depth="-niter 1000000 -auto-mask 4"):
            break
        print(f"  WSClean, after gaincal's mode {mode}: {_dynamic_range(prefix):,.0f}")
    shutil.rmtree(ms)  # it is calibrated now


def _dynamic_range(prefix: Path) -> float:
    image, residual = (fits.getdata(f"{prefix}-{kind}.fits") for kind in ("image", "residual"))
    return image.max() / (1.4826 * np.median(abs(residual - np.median(residual))))
