"""How often `check` raises a false alarm, and how often it finds a loss of 10σ.

Each seed gives an array, a track, a band and a sky, and half of them errors of gain. Each field is
checked as it is, with a point added in one channel, and with one added in one integration.
"""

import shutil
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from casacore.tables import table

import mrop_plugin

FIELDS, SIZE, SIGMAS, NOISE_JY = 80, 96, 10, 0.1
_LIGHT_SPEED, _ARCSEC = 299792458.0, np.radians(1 / 3600)


def observe(ms: Path, seed: int) -> float:
    """Returns the cell in arcseconds. The odd seeds have errors."""
    random = np.random.default_rng(seed)
    array, errors = random.choice(["vla-a", "vla-b", "vla-d", "meerkat-like"]), seed % 2
    return mrop_plugin.simulate(
        out=ms,
        array=str(array),
        sky=str(random.choice(["galaxy", "empty"])),
        size=SIZE,
        sources=int(random.integers(1, 30)),
        brightest=10 ** random.uniform(-2, 0),
        spectral_index=-0.7,
        index_spread=0.3,
        integrations=int(random.integers(12, 20 if array == "meerkat-like" else 60)),
        integration_time=random.choice([4, 10, 30]),
        channels=int(random.choice([8, 16, 32])),
        channel_width=random.choice([1e5, 1e6, 4e6]),
        noise=NOISE_JY,
        weight_spread=random.choice([0, 0.3]),
        flagged=random.choice([0, 0.1]),
        phase_error=errors * random.uniform(2, 15),
        amplitude_error=errors * random.uniform(0.01, 0.05),
        seed=seed,
        threads=1,
        overwrite=True,
    ).cell_arcsec


def add_point(ms: Path, kind: str, cell: float, random: np.random.Generator) -> None:
    """Anywhere in the field, at `SIGMAS` in the natural image of one channel or integration."""
    with table(str(ms), readonly=False, ack=False) as main:
        with table(f"{ms}/SPECTRAL_WINDOW", ack=False) as window:
            frequencies = window.getcell("CHAN_FREQ", 0)
        east, north = random.uniform(-0.45, 0.45, 2) * SIZE * cell * _ARCSEC
        metres = main.getcol("UVW") @ [east, north, np.sqrt(1 - east**2 - north**2) - 1]
        fringes = np.exp(2j * np.pi * np.outer(metres, frequencies) / _LIGHT_SPEED)
        times, data, flags = (main.getcol(name) for name in ("TIME", "DATA", "FLAG"))
        row, channel = random.choice(np.argwhere(~flags[..., 0]))
        lit = (
            frequencies == frequencies[channel] if kind == "line" else times[:, None] == times[row]
        )
        weights = main.getcol("WEIGHT")[:, None, 0]
        if "WEIGHT_SPECTRUM" in main.colnames():
            weights = main.getcol("WEIGHT_SPECTRUM")[..., 0]
        noise = (2 * np.sum(lit * weights * ~flags[..., 0])) ** -0.5
        main.putcol("DATA", data + (SIGMAS * noise * lit * fringes)[..., None])


def judge(folder: Path, seed: int) -> dict[str, list[str]]:
    """The kinds of loss that are found, for each thing that was added."""
    ms, found = folder / f"{seed}.ms", {}
    cell = observe(ms, seed)
    for kind in ("nothing", "line", "transient"):
        changed = shutil.copytree(ms, copy := folder / f"{seed}-{kind}.ms", dirs_exist_ok=True)
        if kind != "nothing":
            add_point(changed, kind, cell, np.random.default_rng([seed, len(kind)]))
        grid = {"size": SIZE, "cell": cell, "overwrite": True, "threads": 1}
        archive = mrop_plugin.compress(copy, out=copy.with_suffix(".mrop"), **grid).path
        if kind == "nothing":
            mrop_plugin.image(archive, out=folder / str(seed), threads=1)
        verdict = mrop_plugin.check([archive, copy], model=folder / str(seed), threads=1)
        found[kind] = [loss.kind for loss in verdict.losses]
        shutil.rmtree(copy)
    return found


def checking(folder: Path) -> None:
    (folder := folder / "checking").mkdir(exist_ok=True)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        results = list(pool.map(partial(judge, folder), range(FIELDS)))
    counts: list[Counter[str]] = [Counter(), Counter()]
    for seed, found in enumerate(results):
        counts[seed % 2]["false alarms"] += bool(found["nothing"])
        for kind in ("line", "transient"):
            counts[seed % 2][f"{kind}s of {SIGMAS}σ found"] += kind in found[kind]
            counts[seed % 2]["other kinds named with those"] += bool(set(found[kind]) - {kind})
        if found != {"nothing": [], "line": ["line"], "transient": ["transient"]}:
            print(f"seed {seed}: {found}")
    print(f"{f'of {FIELDS // 2} fields':32}{'no errors':>12}{'errors':>12}")
    for name in counts[0]:
        print(f"  {name:30}{counts[0][name]:12}{counts[1][name]:12}")
