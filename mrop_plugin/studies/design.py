"""The inverse problems of a study, and the order in which they are solved."""

import hashlib
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrop_plugin.core.errors import OptionError
from mrop_plugin.simulation.arrays import load_array
from mrop_plugin.simulation.skies import load_sky
from mrop_plugin.studies.cases import ROUNDS, Case, rounds_of_cases

Source = str | os.PathLike[str]

# The paper's observations, by the number of antennas: (seconds, integrations).
_TRACKS = {27: (21_640, 2705), 64: (43_232, 2702)}
# In the array's own hemisphere these stay above the horizon for twelve hours.
_DECLINATIONS_DEG = (35, 70)
_LOWEST_RANGE = 1e3
# Irrational steps spread the dynamic ranges and pointings evenly, however few the problems.
_STEPS = np.array([(math.sqrt(5) - 1) / 2, math.sqrt(2) - 1])


@dataclass(frozen=True)
class Preset:
    """What a study takes unless it is told otherwise. No `integrations` means the paper's."""

    trials: int
    size: int
    integrations: int | None
    rounds: int
    arrays: tuple[str, ...] = ("vla-a", "meerkat-like")
    skies: tuple[str, ...] = ("galaxy", "field")


PRESETS = {
    "quick": Preset(trials=1, size=64, integrations=169, rounds=3),
    "full": Preset(trials=25, size=256, integrations=None, rounds=ROUNDS),
}


@dataclass(frozen=True)
class Telescope:
    """An array of the study, with the length of its track."""

    name: str
    source: Source
    digest: str
    southern: bool
    track_seconds: float
    integrations: int

    @classmethod
    def of(cls, source: Source, integrations: int | None) -> "Telescope":
        """It tracks for as long as the paper's array with the nearer number of antennas."""
        array = load_array(source)
        seconds, batches = _TRACKS[min(_TRACKS, key=lambda q: abs(q - array.antennas))]
        digest = _digest(array.positions - array.positions[0])
        southern = array.latitude < 0
        return cls(_name(source), source, digest, southern, seconds, int(integrations or batches))


@dataclass(frozen=True)
class Sky:
    """A true sky of the study, with its source and a digest that identifies it."""

    name: str
    source: Source
    digest: str

    @classmethod
    def of(cls, source: Source, size: int) -> "Sky":
        try:
            pixels = load_sky(source, size, _LOWEST_RANGE)
        except OptionError as error:
            raise OptionError(
                f"The sky '{source}' has no range of bright and faint pixels to exponentiate: "
                "give --skies another."
            ) from error
        return cls(_name(source), source, _digest(pixels / pixels.max()))


@dataclass(frozen=True)
class StudyTrial:
    """One sky at one dynamic range, seen by one array at one declination."""

    telescope: Telescope
    sky: Sky
    trial: int
    size: int
    dynamic_range: float
    declination_deg: float
    seed: int

    @property
    def key(self) -> tuple[str, str, int]:
        return self.telescope.name, self.sky.name, self.trial


@dataclass(frozen=True)
class Design:
    """The plan of a study: its arrays, skies, sensing models and trials."""

    telescopes: tuple[Telescope, ...]
    skies: tuple[Sky, ...]
    models: tuple[str, ...]
    trials: int
    size: int
    rounds: int
    seed: int

    def __post_init__(self) -> None:
        _check_names("--arrays", [telescope.name for telescope in self.telescopes])
        _check_names("--skies", [sky.name for sky in self.skies])

    def describe(self) -> dict[str, Any]:
        """All that decides the results, as JSON. Files count by their contents, not their paths."""
        return {
            "arrays": [[telescope.name, telescope.digest] for telescope in self.telescopes],
            "skies": [[sky.name, sky.digest] for sky in self.skies],
            "models": list(self.models),
            "trials": self.trials,
            "size": self.size,
            "integrations": [telescope.integrations for telescope in self.telescopes],
            "rounds": self.rounds,
            "seed": self.seed,
        }

    def cases(self, telescope: Telescope) -> list[list[Case]]:
        return rounds_of_cases(self.models, self.size, telescope.integrations)[: self.rounds]

    def problems(self) -> list[StudyTrial]:
        return [
            self._problem(array, sky, trial)
            for trial in range(self.trials)
            for sky in range(len(self.skies))
            for array in range(len(self.telescopes))
        ]

    def schedule(self) -> Iterator[tuple[StudyTrial, list[Case]]]:
        """Every problem's first round, and then the smaller sizes, one array at a time.

        A study that is stopped early then has whole points on its curves.
        """
        problems = self.problems()
        by_array = sorted(problems, key=lambda problem: self.telescopes.index(problem.telescope))
        for number in range(self.rounds):
            for problem in by_array if number else problems:
                yield problem, self.cases(problem.telescope)[number]

    def _problem(self, array: int, sky: int, trial: int) -> StudyTrial:
        # Raw bits, which NumPy keeps the same between versions, unlike its distributions.
        starts = np.random.PCG64(self.seed).random_raw(2) / 2.0**64
        seed = np.random.PCG64([self.seed, array, sky, trial]).random_raw() >> 33
        within, pointing = ((starts + _STEPS * (trial * len(self.skies) + sky)) % 1).tolist()
        decade = (array + sky + trial) % 2
        dynamic_range = math.floor(_LOWEST_RANGE * 10 ** (decade + within))

        telescope, (low, high) = self.telescopes[array], _DECLINATIONS_DEG
        declination = round(low + (high - low) * pointing, 1) * (-1 if telescope.southern else 1)
        return StudyTrial(
            telescope, self.skies[sky], trial, self.size, dynamic_range, declination, seed
        )


def _name(source: Source) -> str:
    name = Path(source).name.removesuffix(".gz")
    name = Path(name).stem.removesuffix(".itrf") if Path(name).suffix else name
    return "".join(c if c.isalnum() or c in "+-._" else "_" for c in name)


def _digest(values: np.ndarray) -> str:
    # Rounded, so that another machine's last bits do not make it another study.
    return hashlib.sha256(np.rint(values * 1e4).astype("<i8").tobytes()).hexdigest()[:12]


def _check_names(option: str, names: Sequence[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise OptionError(f"{option} has two called '{name}': leave one out, or rename it.")
