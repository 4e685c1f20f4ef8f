"""Small fields, drawn at random, on which the default solver must be right or else give a warning.

Each seed gives an array, a track, a band, weights and a sky, and often errors of gain or pointing.
The visibilities are closed forms, which owe nothing to the operator. The solver's constants were
chosen on the even seeds, so the odd ones are those to report.
"""

import json
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from casacore.tables import table
from scipy.ndimage import gaussian_filter1d

import mrop_plugin
from mrop_plugin.simulation.arrays import load_array
from mrop_plugin.tasks.simulate import SimulateResult

FIELDS, SIZE, NOISE_JY = 200, 128, 1e-4
WRONG = 0.15
_LIGHT_SPEED, _HERTZ, _ARCSEC = 299792458.0, 1.4e9, np.radians(1 / 3600)
_WEIGHTS = [{}, {}, {}, {"robust": 0.5}, {"weighting": "natural"}, {"weighting": "uniform"}]
# Warnings that say nothing of whether the fluxes are right.
_BESIDE_THE_POINT = "The source list holds only", "The band is wide", "centred on"


@dataclass(frozen=True)
class Source:
    """In pixels. `width` is a Gaussian's standard deviation, or a halo's e-folding radius."""

    x: float
    y: float
    flux: float
    width: float = 0.0
    halo: bool = False
    index: float = -0.7

    def visibilities(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """For u and v in turns to a pixel, along x and y, with no w-term."""
        spread = (2 * np.pi * self.width) ** 2 * (u**2 + v**2)
        shape = (1 + spread) ** -1.5 if self.halo else np.exp(-spread / 2)
        turns = u * (self.x - SIZE // 2) + v * (self.y - SIZE // 2)
        return self.flux * shape * np.exp(2j * np.pi * turns)


def make(folder: Path, seed: int) -> None:
    """Write the field's archive, and its truth beside it."""
    random, ms = np.random.default_rng(seed), folder / f"{seed}.ms"
    made = _observe_noise(random, ms, seed)
    with table(str(ms), readonly=False, ack=False) as main:
        with table(f"{ms}/SPECTRAL_WINDOW", ack=False) as window:
            frequencies = window.getcell("CHAN_FREQ", 0)
        cell = made.cell_arcsec * _ARCSEC
        u, v, w = main.getcol("UVW").T[..., None] * frequencies / _LIGHT_SPEED
        sources = _sky(random, np.hypot(u, v) * cell)
        times = np.unique(main.getcol("TIME"), return_inverse=True)[1]
        ends = [(times, main.getcol(name)) for name in ("ANTENNA1", "ANTENNA2")]

        def gains(rms: float) -> np.ndarray:
            drift = gaussian_filter1d(random.normal(size=(2, made.integrations, 64)), 2, axis=1)
            each = np.exp(rms * (0.6 * drift[0] + 1j * drift[1]) / drift.std())
            return (each[ends[0]] * each[ends[1]].conj())[:, None]

        # Mispointing gives each bright source gains of its own.
        gain, pointing = (random.uniform(0.01, 0.1) * (random.random() < p) for p in (0.3, 0.2))
        sky = np.zeros(u.shape, complex)
        for number, source in enumerate(sources):
            apart = np.hypot(source.x - SIZE // 2, source.y - SIZE // 2) * cell
            turned = source.visibilities(-u * cell, v * cell) * np.exp(-1j * np.pi * w * apart**2)
            turned *= (frequencies / _HERTZ) ** source.index
            sky += turned * gains(pointing * (number < 3 and not source.width))
        main.putcol("DATA", main.getcol("DATA") + (sky * gains(gain))[..., None])
    options = {"size": SIZE, "cell": made.cell_arcsec, "bands": 1 + (made.channels > 1)}
    options |= _WEIGHTS[random.integers(len(_WEIGHTS))]
    mrop_plugin.compress(ms, out=folder / f"{seed}.mrop", overwrite=True, threads=1, **options)
    truth = {"antennas": made.antennas, "errors": max(gain, pointing)}
    truth["sources"] = list(map(asdict, sources))
    (folder / f"{seed}.json").write_text(json.dumps(truth))


def _observe_noise(random: np.random.Generator, ms: Path, seed: int) -> SimulateResult:
    name = random.choice(["vla-b", "vla-d", "meerkat-like"])
    array, few = load_array(str(name)), random.random() < 0.2
    count = random.integers(6, 12) if few else random.integers(14, 28)
    np.savetxt(ms.with_suffix(".txt"), random.permutation(array.positions)[:count])
    integrations, channels = int(random.integers(12, 60)), int(random.choice([1, 1, 8]))
    declination = random.uniform(15, 70) * np.sign(array.latitude)
    return mrop_plugin.simulate(
        out=ms,
        array=ms.with_suffix(".txt"),
        sky="empty",
        size=SIZE,
        declination=declination,
        integrations=integrations,
        integration_time=3600 * random.uniform(0.5, 8) / integrations,
        frequency=_HERTZ,
        channels=channels,
        channel_width=_HERTZ / 16,
        noise=NOISE_JY * (count * (count - 1) * integrations * channels) ** 0.5,
        seed=seed,
        threads=1,
        overwrite=True,
    )


def _sky(random: np.random.Generator, lengths: np.ndarray) -> list[Source]:
    """The brightest points come first. `lengths` are the baselines', in turns to a pixel."""
    if random.random() < 0.1:
        return []

    def place(margin: float) -> list[float]:
        return (SIZE * random.uniform(margin, 1 - margin, 2)).tolist()

    def resolved(where: list[float], signal_to_noise: float, width: float, halo: bool) -> Source:
        """It is no wider than the shortest baselines can measure."""
        width = min(width, 0.12 / np.quantile(lengths, 0.002))
        seen = np.mean(abs(Source(0, 0, 1, width, halo).visibilities(lengths, 0 * lengths)) ** 2)
        return Source(*where, float(signal_to_noise * NOISE_JY / seen**0.5), float(width), halo)

    brightest = NOISE_JY * 10 ** random.uniform(1.3, 4.5)
    fluxes = brightest * (1 + 3 * np.arange(random.integers(1, 25))) ** -1.3
    sources = [Source(*place(0.08), flux, index=random.normal(-0.7, 0.3)) for flux in fluxes]
    if random.random() < 0.4:  # a radio galaxy: two lobes, each with a hot spot
        middle, axis = np.array(place(0.3)), random.normal(0, 7, 2)
        bright = 10 ** random.uniform(1.3, 3.3)
        for side in (-1, 1):
            for reach, part, width in ((1, 1, random.uniform(2, 6)), (1.4, 0.3, 1.0)):
                where = (middle + side * reach * axis).clip(20, SIZE - 20).tolist()
                sources.append(resolved(where, part * bright, width, False))
    if random.random() < 0.4:
        exponential = bool(random.random() < 0.5)
        width = random.uniform(6, 16) / (1 + exponential)
        sources.append(resolved(place(0.4), 10 ** random.uniform(1.3, 2.3), width, exponential))
    return sources


def judge(folder: Path, seed: int, **options: object) -> dict[str, float]:
    """Image the field, and compare the restored image with the truth through the same beam."""
    truth = json.loads((folder / f"{seed}.json").read_text())
    sources = [Source(**source) for source in truth["sources"]]
    found = mrop_plugin.image(folder / f"{seed}.mrop", out=folder / str(seed), threads=1, **options)
    v, u = np.meshgrid(*[np.fft.fftfreq(3 * SIZE)] * 2, indexing="ij")
    major, minor = (
        width / found.cell_arcsec / 2.35482
        for width in (found.beam_major_arcsec, found.beam_minor_arcsec)
    )
    sine, cosine = (f(np.radians(found.beam_angle_deg)) for f in (np.sin, np.cos))
    spread = (major * (v * cosine - u * sine)) ** 2 + (minor * (v * sine + u * cosine)) ** 2
    area = 2 * np.pi * major * minor

    def restored(chosen: list[Source]) -> np.ndarray:
        sky = sum((source.visibilities(u, v) for source in chosen), np.zeros(u.shape))
        image = np.fft.ifft2(area * np.exp(-2 * np.pi**2 * spread) * sky.conj()).real
        return np.roll(image, SIZE // 2, (0, 1))[:SIZE, :SIZE]

    expected, extended = restored(sources), restored([s for s in sources if s.width])
    error, noise, (y, x) = (
        found.image - expected,
        found.expected_rms_jy,
        np.indices(found.image.shape),
    )

    def flux_error(source: Source) -> float:
        """In a circle around it, as far as that is beyond three times what noise would give."""
        reach = 2.5 * np.hypot((1 + source.halo) * source.width, major)
        circle = np.hypot(x - source.x, y - source.y) < reach
        total, chance = error[circle].sum(), 3 * noise * (area * circle.sum()) ** 0.5
        flux = (extended if source.width else expected)[circle].sum()
        return float(np.sign(total) * max(abs(total) - chance, 0) / flux)

    true_flux = sum(source.flux for source in sources)
    warned = any(not any(t in text for t in _BESIDE_THE_POINT) for text in found.warnings)
    return {
        "converged": bool(found.converged),
        "cycles": found.cycles,
        "rms error": float(np.sqrt(np.mean(error**2))) / noise,
        "worst residual": float(abs(found.residual).max()) / noise,
        "flux error": max(map(flux_error, sources), key=abs, default=0.0),
        "model excess": found.flux_jy / true_flux - 1 if sources else float(found.model.any()),
        "warned": warned,
        "blank": not sources,
        "errors": truth["errors"] > 0,
    }


def summary(scores: list[dict[str, float]]) -> dict[str, float]:
    column = {name: np.array([score[name] for score in scores]) for name in scores[0]}
    blank, warned = column["blank"], column["warned"]
    wrong = ~blank & (np.maximum(abs(column["flux error"]), column["model excess"]) > WRONG)
    return {
        "fields": len(scores),
        "not converged": int(np.sum(~column["converged"])),
        "wrong": int(wrong.sum()),
        "wrong with no warning": int(np.sum(wrong & ~warned)),
        "right and free of errors, with a warning": int(
            np.sum(~wrong & ~column["errors"] & warned)
        ),
        "of noise alone": int(blank.sum()),
        "of those with a source": int(column["model excess"][blank].sum()),
        "mean cycles": float(column["cycles"].mean()),
        **{
            f"{name} over the noise, geometric mean": float(np.exp(np.log(column[name]).mean()))
            for name in ("rms error", "worst residual")
        },
    }


def random_fields(folder: Path) -> None:
    (folder := folder / "random").mkdir(exist_ok=True)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        missing = [seed for seed in range(FIELDS) if not (folder / f"{seed}.json").exists()]
        list(pool.map(partial(make, folder), missing))
        scores = list(pool.map(partial(judge, folder), range(FIELDS)))
    even, odd = summary(scores[::2]), summary(scores[1::2])
    print(f"{'random fields':48}{'even':>8}{'odd':>8}")
    for name in even:
        print(f"  {name:46}{even[name]:8.4g}{odd[name]:8.4g}")
