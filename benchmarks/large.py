"""A realistic job: 103 million MeerKAT visibilities in 4 bands, on 2048² pixels."""

import json
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy.ndimage import maximum_filter, median_filter, uniform_filter

from benchmarks.cases import Case, build
from benchmarks.imaging import print_thread_gains
from benchmarks.processes import mrop, wsclean

SIZE, BANDS = 2048, 4
# The default budget, and one that has room for two bands at once.
LEAN, ROOMY = "2GB", "8GB"
_APERTURE = 9


def large_case(folder: Path) -> Case:
    return build(
        folder,
        "meerkat",
        "large",
        sky="field",
        size=SIZE,
        integrations=400,
        integration_time=16,
        frequency="1.3GHz",
        channels=128,
        channel_width="0.836MHz",
        noise=2.0,
        weight_spread=0.3,
        flagged=0.03,
    )


def fluxes(case: Case, model: np.ndarray) -> str:
    """The points, each summed in a small box, and everything else."""
    sky = case.sky
    peaks = (sky == maximum_filter(sky, 3)) & (sky - median_filter(sky, 3) > 1e-3)
    ratios = uniform_filter(model, _APERTURE)[peaks] / uniform_filter(sky, _APERTURE)[peaks]
    bright = ratios[np.argsort(sky[peaks])[-10:]]
    diffuse = ~maximum_filter(peaks, _APERTURE)
    return (
        f"10 brightest points {bright.min():.3f} to {bright.max():.3f} of their flux; "
        f"median of all {len(ratios)} {np.median(ratios):.3f}; "
        f"diffuse {model[diffuse].sum():.2f} of {sky[diffuse].sum():.2f} Jy"
    )


def large(folder: Path) -> None:
    case, archive, prefix = large_case(folder), folder / "large.mrop", folder / "large"
    options = "--size", SIZE, "--cell", case.cell, "--bands", BANDS, "--memory", LEAN
    first, text = mrop("compress", case.ms, "--out", archive, "--overwrite", *options)
    made = json.loads(text)
    shown = "sensing visibilities measurements data_bytes bytes coverage_bytes noise_factor"
    print(f"large compress: {first};", {key: made[key] for key in shown.split()})
    print(f"large compress: {first.serial_share:.0%} is serial")

    totals = {}
    for memory in (LEAN, ROOMY):
        second, text = mrop("image", archive, "--out", prefix, "--memory", memory)
        result, totals[memory] = json.loads(text), (first + second).seconds
        shown = "cycles converged residual_rms_jy expected_rms_jy reduced_chi2"
        print(f"large image, {memory}: {second};", {key: result[key] for key in shown.split()})
        print(f"large image, {memory}: {second.serial_share:.0%} is serial")
        print("large mrop:", fluxes(case, fits.getdata(result["paths"]["model"])[0, 0]))

    settings = f"-size {SIZE} {SIZE} -scale {case.cell}asec -weight briggs 0 -channels-out {BANDS}"
    names = "-no-update-model-required", "-temp-dir", folder, "-name", f"{prefix}-wsclean"
    if peer := wsclean(*settings.split(), "-join-channels", *names, case.ms):
        rms = fits.getdata(f"{prefix}-wsclean-MFS-residual.fits").std()
        ratios = " and ".join(f"{own / peer.seconds:.2f} with {m}" for m, own in totals.items())
        print(f"large WSClean: {peer}; residual rms {rms:.3g}; of its time, mrop takes {ratios}")
        print(
            "large WSClean:", fluxes(case, fits.getdata(f"{prefix}-wsclean-MFS-model.fits")[0, 0])
        )


def large_threads(folder: Path) -> None:
    """One band of the large job, on one thread and on two."""
    case, archive = large_case(folder), folder / "large-band.mrop"
    options = "--size", SIZE, "--cell", case.cell, "--spw", "0:0~31", "--overwrite"
    seconds = []
    for count in (1, 2):
        common = "--memory", ROOMY, "--threads", count
        first = mrop("compress", case.ms, "--out", archive, *options, *common)[0]
        second = mrop("image", archive, "--out", archive.with_suffix(""), *common)[0]
        seconds.append(np.array([first.seconds, second.seconds]))
    print_thread_gains("large, one band,", *seconds)
