"""The defaults beside WSClean's, on real sets and on deep fields. All runs use one thread."""

import json
import os
import tarfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks import deep
from benchmarks.processes import Cost, mrop, wsclean
from benchmarks.scoring import Restored

# Each set in MROP_TEST_DATA, with its pixels a side and their size in arcsec.
SETS = (
    ("meerkat-j1939", 1024, 2),
    ("meerkat-j1939", 2048, 2),
    ("vla-3c286", 256, 1),
    ("alma-co65", 256, 0.04),
    ("vla-74mhz", 1024, 25),
    ("vlba-3c279-pol", 256, 4e-5),
    ("vla-3c391", 256, 4),
    ("vla-3c273", 128, 0.6),
    ("alma-hd142527", 256, 0.04),
    ("vla-ngc5921", 256, 15),
)


@dataclass(frozen=True)
class Run:
    """An imager's files, which start with `prefix`, and what they cost."""

    prefix: Path
    cost: Cost

    def path(self, kind: str) -> Path:
        return Path(f"{self.prefix}-{kind}.fits")

    def figures(self) -> dict[str, float]:
        image, residual = (fits.getdata(self.path(kind)) for kind in ("image", "residual"))
        return {
            "peak": image.max(),
            "robust rms": np.median(abs(image - np.median(image))),
            "deepest hole": image.min(),
            "worst residual": abs(residual).max(),
        }

    def flux(self) -> float:
        return float(fits.getdata(self.path("model")).sum(dtype=float))


def real(folder: Path) -> None:
    # numba must first compile the kernels for points and specks.
    field = deep.one_channel(folder, "vla", True)
    grid = "--size", field.size, "--cell", field.cell_arcsec
    mrop("image", field.path, "--out", folder / "warm-up", *grid)
    for name, size, cell in SETS:
        if ms := unpacked(name, folder):
            _compare(ms, size, cell)
    for array in deep.ARRAYS:
        for gain_errors in (False, True):
            field = deep.one_channel(folder, array, gain_errors)
            if runs := _compare(field.path, field.size, field.cell_arcsec):
                noise = deep.ONE_CHANNEL.noise_jy
                ours, theirs = (Restored(r.path("image"), field, noise).blank_rms() for r in runs)
                print(f"  blank rms × {ours / theirs:.2f}; true flux {field.flux_jy:.4g} Jy")


def _compare(ms: Path, size: int, cell: float) -> tuple[Run, Run] | None:
    """Print our figures over WSClean's. Returns our run and WSClean's, if that is installed."""
    archive, prefix = ms.with_suffix(".mrop"), ms.with_name(f"{ms.stem}-{size}")
    grid = "--size", size, "--cell", cell
    first, _ = mrop("compress", ms, "--out", archive, "--overwrite", "--threads", 1, *grid)
    second, text = mrop("image", archive, "--out", prefix, "--threads", 1)
    ours, result = Run(prefix, first + second), json.loads(text)
    shown = {key: result[key] for key in ("converged", "cycles", "points", "limited_by_errors")}
    print(f"{ms.stem}, {size} px: {ours.flux():.4g} Jy in {ours.cost}; {shown}")

    peer = Path(f"{prefix}-wsclean")
    settings = f"-j 1 -reorder -weight briggs 0 -size {size} {size} -scale {cell}asec".split()
    cost = wsclean(*settings, "-name", peer, ms, depth="-niter 1000000 -auto-mask 4")
    if cost is None:
        return None
    theirs = Run(peer, cost)
    own, other = ours.figures(), theirs.figures()
    print(f"  WSClean: {theirs.flux():.4g} Jy in {cost}")
    print("  " + "; ".join(f"{name} × {own[name] / other[name]:.3f}" for name in own))
    return ours, theirs


def unpacked(name: str, folder: Path) -> Path | None:
    packed = Path(os.environ.get("MROP_TEST_DATA", "/nowhere"), "ms", f"{name}.tar.xz")
    if not packed.exists():
        print(f"{name} is left out: it is not in MROP_TEST_DATA.")
        return None
    with tarfile.open(packed) as contents:
        contents.extractall(folder, filter="data")
    return folder / f"{name}.ms"
