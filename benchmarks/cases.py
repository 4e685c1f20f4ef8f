"""The simulated observations. With MROP_TEST_DATA they use the real arrays and the sky 3C353."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import mrop_plugin

DYNAMIC_RANGE = 3000

# The noise makes h = 1/3000 without compression, for the real arrays.
SETTINGS: dict[str, dict[str, Any]] = {
    "vla": {"integrations": 2705, "integration_time": 8, "declination": 40, "noise": 0.3451},
    "meerkat": {"integrations": 2702, "integration_time": 16, "declination": -50, "noise": 0.2940},
}
_ARRAYS = {
    "vla": ("arrays/vlaa.itrf.txt", "vla-a"),
    "meerkat": ("arrays/meerkat.itrf.txt", "meerkat-like"),
}


@dataclass(frozen=True)
class Case:
    ms: Path
    sky: np.ndarray
    cell: float  # arcsec

    @property
    def options(self) -> list[object]:
        return [
            "--size",
            len(self.sky),
            "--cell",
            self.cell,
            "--weighting",
            "uniform",
            "--weight-grid",
            2,
        ]

    def score(self, model: np.ndarray) -> str:
        log_snr = mrop_plugin.log_snr(model, self.sky, DYNAMIC_RANGE)
        return f"{mrop_plugin.snr(model, self.sky):.2f} / {log_snr:.2f} dB"


def build(folder: Path, name: str, label: str = "", **changes: Any) -> Case:
    """The benchmark `name`, or with a `label` a variant of it. An earlier build is used again."""
    ms = folder / f"{label or name}.ms"
    truth = ms.with_suffix(".npz")
    if not (truth.exists() and ms.exists()):
        settings = {
            "array": real_or_built_in(*_ARRAYS[name]),
            "sky": real_or_built_in("sky/benchmark.fits", "galaxy"),
        }
        made = mrop_plugin.simulate(out=ms, overwrite=True, **settings | SETTINGS[name] | changes)
        np.savez(truth, sky=made.sky, cell=made.cell_arcsec)
    with np.load(truth) as kept:
        return Case(ms, kept["sky"], float(kept["cell"]))


def real_or_built_in(name: str, built_in: str) -> Path | str:
    path = Path(os.environ.get("MROP_TEST_DATA", "/nowhere"), name)
    return path if path.exists() else built_in
