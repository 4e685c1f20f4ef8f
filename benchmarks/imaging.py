"""The two benchmarks: `compress` plus `image` beside WSClean, and the parts of their cost."""

import json
import math
import sys
import timeit
from pathlib import Path

import numpy as np
from astropy.io import fits

import mrop_plugin
from benchmarks.cases import SETTINGS, Case, build
from benchmarks.processes import Cost, mrop, timed, wsclean

_READ_ONLY = """
import sys, dask
from daskms import xds_from_ms
columns = "TIME ANTENNA1 ANTENNA2 UVW FLAG FLAG_ROW WEIGHT DATA".split()
for part in xds_from_ms(sys.argv[1], columns=columns, index_cols=[], chunks={"row": 200_000}):
    blocks = [block for name in columns for block in part.data_vars[name].data.to_delayed().flat]
    dask.compute([dask.delayed(len)(block) for block in blocks])
"""


def compress(case: Case, sensing: str, *options: object) -> tuple[Cost, dict]:
    out = case.ms.with_suffix(f".{sensing}.mrop")
    cost, text = mrop(
        "compress",
        case.ms,
        "--out",
        out,
        "--overwrite",
        "--sensing",
        sensing,
        *case.options,
        *options,
    )
    return cost, json.loads(text)


def whole_job(case: Case, sensing: str, *options: object) -> tuple[Cost, Cost, str]:
    """The costs of `compress` and of `image`, and a line on the result."""
    first, archive = compress(case, sensing, *options)
    second, text = mrop("image", archive["path"], "--out", case.ms.with_suffix(""), *options)
    result = json.loads(text)
    score = case.score(fits.getdata(result["paths"]["model"])[0, 0])
    size = f"{archive['bytes'] / 1e3:,.0f} kB, noise factor {archive['noise_factor']:.2f}"
    return (
        first,
        second,
        f"{score}, {result['cycles']} cycles, converged {result['converged']}; {size}",
    )


def against_wsclean(folder: Path) -> None:
    for name in SETTINGS:
        case, prefix = build(folder, name), folder / f"{name}-wsclean"
        geometry = "-size", *case.sky.shape, "-scale", f"{case.cell}asec"
        # WSClean would otherwise add a MODEL_DATA column, which mrop is spared.
        peer = wsclean(
            *geometry, "-weight", "uniform", "-no-update-model-required", "-name", prefix, case.ms
        )
        if peer:
            restored, header = fits.getdata(f"{prefix}-image.fits", header=True)
            area = math.pi / math.log(16) * header["BMAJ"] * header["BMIN"] / header["CDELT2"] ** 2
            print(f"{name} WSClean: {peer}; {case.score(np.maximum(restored[0, 0], 0) / area)}")
        for sensing in ("classical", "mrop"):
            first, second, outcome = whole_job(case, sensing)
            ratio = f" = {(first + second).seconds / peer.seconds:.2f} × WSClean" if peer else ""
            print(f"{name} {sensing}: {first + second}{ratio}; {outcome}")


def pair_seconds(case: Case, path: Path, threads: int | None = None) -> float:
    """One forward and one adjoint, with the gridder that `image` uses; the best of three."""
    archive = mrop_plugin.open_archive(path)
    gridder = mrop_plugin.WGridder(case.sky.shape, archive.cell)
    operator = archive.operator(gridder=gridder, threads=threads)
    return min(timeit.repeat(lambda: operator.hessian(case.sky), number=1, repeat=3))


def operator_pair(folder: Path) -> None:
    for name in SETTINGS:
        case, seconds = build(folder, name), {}
        for label, sensing, options in (
            ("classical", "classical", ()),
            ("mrop", "mrop", ()),
            ("mrop --average 0", "mrop", ("--average", 0)),
        ):
            seconds[label] = pair_seconds(case, compress(case, sensing, *options)[1]["path"])
            ratio = seconds[label] / seconds["classical"]
            print(
                f"{name} operator pair, {label}: {seconds[label]:.2f} s = {ratio:.2f} × classical"
            )


def against_reading(folder: Path) -> None:
    for name in SETTINGS:
        case = build(folder, name)
        reading = timed(sys.executable, "-c", _READ_ONLY, case.ms)[0]
        ours = compress(case, "mrop")[0]
        print(
            f"{name} compress: {ours} = {ours.seconds / reading.seconds:.2f} × dask-ms's {reading}"
        )


def print_thread_gains(name: str, one: np.ndarray, two: np.ndarray) -> None:
    """From the seconds of `compress` and of `image`, on one thread and on two."""
    steps = "compress", "image", "both"
    for step, slow, fast in zip(steps, [*one, sum(one)], [*two, sum(two)], strict=True):
        print(f"{name} {step}: {slow:.1f} s on 1 thread, {slow / fast:.2f} × as fast on 2")


def threads(folder: Path) -> None:
    for name in SETTINGS:
        case = build(folder, name)
        runs = [[whole_job(case, "mrop", "--threads", n)[:2] for n in (1, 2)] for _ in range(3)]
        seconds = [[[cost.seconds for cost in job] for job in run] for run in runs]
        print_thread_gains(name, *np.median(seconds, axis=0))
        slow, fast = (pair_seconds(case, case.ms.with_suffix(".mrop.mrop"), n) for n in (1, 2))
        print(f"{name} operator pair: {slow:.2f} s on 1 thread, {slow / fast:.2f} × as fast on 2")


def channels(folder: Path) -> None:
    """Ten times the data, in the same memory."""
    costs = []
    for count in (4, 40):
        case = build(folder, "vla", f"vla-{count}-channels", channels=count)
        first, second, outcome = whole_job(case, "mrop", "--memory", "500MB")
        print(f"vla, {count} channels: compress {first}; image {second}; {outcome}")
        costs.append((first, second))
    for step, few, many in zip(("compress", "image"), *costs, strict=True):
        memory, seconds = many.peak_bytes / few.peak_bytes, many.seconds / few.seconds
        print(f"{step}, 4 to 40 channels: memory × {memory:.2f}, time × {seconds:.1f}")
