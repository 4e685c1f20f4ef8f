"""One band of a full MeerKAT track, on the grid that its pipelines use. It needs 30 GB of disk.

Every step is kept, so a run that is interrupted goes on from where it was.
"""

import json
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy.spatial import KDTree

from benchmarks.cases import real_or_built_in
from benchmarks.processes import mrop

SIZE, CELL_ARCSEC, MEMORY = 10240, 1.1, "6GB"
# 8 hours, and an eighth of the L band. The noise is that of a real dish in 8 s and 0.836 MHz.
OBSERVATION = """--integrations 3600 --integration-time 8 --frequency 1.3GHz --channels 128
    --channel-width 0.836MHz --noise 0.12 --weight-spread 0.2 --flagged 0.03
    --sources 300 --brightest 0.03 --sky-size 128 --sky-flux 0.05"""
_BRIGHTEST = 50


def simulated(folder: Path) -> tuple[Path, np.ndarray]:
    """The set, and its points as rows of x, y and flux."""
    ms, truth = folder / "track.ms", folder / "track.json"
    if not truth.exists():
        array = real_or_built_in("arrays/meerkat.itrf.txt", "meerkat-like")
        sky = real_or_built_in("sky/3c353.fits", "galaxy")
        where = "--size", SIZE, "--cell", CELL_ARCSEC, "--array", array, "--sky", sky
        truth.write_text(mrop("simulate", "--out", ms, *where, *OBSERVATION.split())[1])
    sources = json.loads(truth.read_text())["sources"]
    return ms, np.array([[source[key] for key in ("x", "y", "flux_jy")] for source in sources])


def track(folder: Path) -> None:
    (ms, points), archive = simulated(folder), folder / "track.mrop"
    if not archive.exists():
        grid = "--size", SIZE, "--cell", CELL_ARCSEC
        cost, text = mrop("compress", ms, "--out", archive, *grid, "--resume")
        shown = "visibilities measurements partitions data_bytes bytes coverage_bytes"
        print(f"track compress: {cost};", {key: json.loads(text)[key] for key in shown.split()})

    cost, text = mrop("image", archive, "--out", folder / "track", "--memory", MEMORY, "--resume")
    result = json.loads(text)
    shown = "resumed_cycles cycles converged residual_rms_jy expected_rms_jy reduced_chi2 points"
    print(f"track image: {cost};", {key: result[key] for key in shown.split()})
    ratios = flux_ratios(fits.getdata(result["paths"]["model"])[0, 0], points)
    print(f"track: {len(ratios)} bright points have {ratios.min():.3f} to {ratios.max():.3f}")


def flux_ratios(model: np.ndarray, points: np.ndarray, reach: int = 12) -> np.ndarray:
    """The model's flux in a box around each bright point that stands alone, over the truth."""
    alone = KDTree(points[:, :2]).query(points[:, :2], k=2)[0][:, 1] > 3 * reach
    bright = points[alone][:_BRIGHTEST]
    boxes = (
        model[y - reach : y + reach + 1, x - reach : x + reach + 1]
        for x, y in np.rint(bright[:, :2]).astype(int)
    )
    return np.array([box.sum() for box in boxes]) / bright[:, 2]
