"""The choices that an archive fixes for good, checked against each other before any reading."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrop_plugin.archive.partition import Partition
from mrop_plugin.core import units
from mrop_plugin.core.doppler import FRAMES
from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.geometry import FieldOfView, Geometry
from mrop_plugin.core.positions import parse_position
from mrop_plugin.core.stokes import parse_stokes
from mrop_plugin.core.weighting import Weighting
from mrop_plugin.io.ms.selection import Selection
from mrop_plugin.operators.sampling import Coverage
from mrop_plugin.options.archive import ArchiveOptions
from mrop_plugin.options.declaration import flag
from mrop_plugin.runtime.memory import require_memory
from mrop_plugin.sensing.model import Model, SensingSettings
from mrop_plugin.sensing.registry import DEFAULT, load_model
from mrop_plugin.sensing.streams import Streams

DEFAULT_SIZE, DEFAULT_QUANTISE = 256, 0.5
# A band's sums, with the copies that threads hold; and its density and factor for each weight cell.
_BYTES_PER_MEASUREMENT = 96
_BYTES_PER_WEIGHT_CELL = 20


@dataclass(frozen=True)
class Recipe:
    """The checked choices that an archive fixes: its field, data, weights and sensing model."""

    size: int  # unless it is to come from the primary beam
    cell: float | None  # radians; None for the default super-resolution
    bands: int
    selection: Selection
    weighting: Weighting
    sensing: str  # as it was asked for, so it may be "auto"
    settings: SensingSettings
    max_noise: float | None
    seed: int
    clip: float | None
    quantise: float
    max_interval: float | None  # seconds
    stokes: str
    size_from: str = ""  # "auto" or "default", unless a number was given
    centre: tuple[float, float] | None = None  # radians, unless it is the phase centre
    cube: bool = False
    frame: str | None = None  # as SPECSYS spells it
    rest_frequency: float | None = None  # Hz

    @classmethod
    def of(cls, choices: ArchiveOptions) -> "Recipe":
        grid, sensing, weights, data = choices.grid, choices.sensing, choices.weights, choices.data
        scheme, name = weights.weighting or "briggs", sensing.sensing or "auto"
        if weights.robust and scheme != "briggs":
            raise OptionError(f"--robust is for briggs, not {scheme} weighting: leave one out.")
        line = choices.line
        name = _for_a_cube(choices, name) if line.given() else name
        model = load_model(_first_choice(name))
        sizes = sensing.measurements, sensing.projections, sensing.modulations
        d, p, m = (size and int(size) for size in sizes)
        average = model.default_average if sensing.average is None else float(sensing.average)
        robust, normalise = float(weights.robust or 0), bool(sensing.normalise_batches)
        if sensing.quantise and model.stores == "visibilities":
            raise OptionError(f"--sensing {name} keeps exact visibilities: leave out --quantise.")
        quantise = DEFAULT_QUANTISE if sensing.quantise is None else float(sensing.quantise)
        recipe = cls(
            DEFAULT_SIZE if grid.size in (None, "auto") else int(grid.size or 0),
            None if grid.cell is None else units.parse(grid.cell, units.ANGLE_UNITS, "--cell"),
            int(data.bands or 1),
            Selection.of(data),
            Weighting(scheme, robust, int(weights.weight_grid or 1), normalise),
            name,
            SensingSettings(d, p, m, sensing.modulation, average),
            sensing.max_noise and float(sensing.max_noise),
            int(sensing.seed or 0),
            data.clip and float(data.clip),
            0.0 if model.stores == "visibilities" else quantise * model.step_share,
            units.parse_interval(sensing.max_interval, "--max-interval"),
            parse_stokes(data.stokes) or "I",
            "auto" if grid.size == "auto" else "default" * (grid.size is None),
            None if grid.centre is None else parse_position(grid.centre, "--centre"),
            bool(line.cube),
            FRAMES.get(line.frame or ""),
            line.rest(),
        )
        Geometry(recipe.size, recipe.cell if recipe.cell is not None else 1e-9)
        recipe._check_sensing(model)
        recipe.check_memory(recipe.size)
        return recipe

    @property
    def model_name(self) -> str:
        """The model whose options and size apply, until `auto` has seen the coverage."""
        return _first_choice(self.sensing)

    @property
    def model(self) -> type[Model]:
        return load_model(self.model_name)

    def coverage(
        self,
        fov: FieldOfView,
        band: int,
        antennas: Sequence[str],
        frequencies: np.ndarray,
        partitions: Sequence[Partition],
    ) -> Coverage:
        average, streams = self.settings.average or 0.0, Streams.of(self.seed, band, antennas)
        binned = fov, self.weighting, average, streams, frequencies, partitions, self.max_interval
        return Coverage(*binned, by_channel=self.cube)

    def _check_sensing(self, model: type[Model]) -> None:
        given = {**vars(self.settings), "normalise_batches": self.weighting.normalise_batches}
        if refused := [n for n, value in given.items() if value and n not in model.accepts]:
            raise OptionError(
                f"{flag(refused[0])} does not apply to --sensing {self.sensing}: leave one out."
            )
        if self.max_interval and not model.keeps_frequencies:
            raise OptionError(
                f"--sensing {self.sensing} cannot be calibrated later: leave out --max-interval."
            )
        sizes = [flag(n) for n in ("measurements", "projections", "modulations") if given[n]]
        if self.max_noise and sizes:
            raise OptionError(f"--max-noise and {sizes[0]} both set the size: leave one out.")
        if self.max_noise and "measurements" not in model.accepts:
            raise OptionError(f"--sensing {self.sensing} has a fixed size: leave out --max-noise.")
        model.check_settings(self.settings)

    def check_memory(self, size: int) -> None:
        """Bands are weighted and projected one at a time, and their bins are never all held."""
        model, settings, pixels = self.model, self.settings, size**2
        product = (settings.projections or 0) * (settings.modulations or 0)
        # For `auto` a huge D only means that nothing is projected.
        sized = model.stores == "projections" and (product or self.sensing != "auto")
        measurements = (settings.measurements or product or pixels) if sized else 0
        cells = pixels * self.weighting.grid**2 / 2
        require_memory(
            measurements * _BYTES_PER_MEASUREMENT + cells * _BYTES_PER_WEIGHT_CELL,
            f"Compressing for {size}² pixels" + f" to {measurements:,} measurements" * bool(sized),
            "lower --size" + " or --measurements" * bool(sized),
        )


def _for_a_cube(choices: ArchiveOptions, sensing: str) -> str:
    """The name of its sensing model."""
    if not choices.line.cube:
        raise OptionError(f"{flag(choices.line.given()[0])} is for a cube: add --cube.")
    if choices.data.bands:
        raise OptionError("--cube keeps every channel: leave out --bands.")
    if sensing != "auto" and not load_model(sensing).keeps_weights_open():
        raise OptionError(
            f"--sensing {sensing} mixes the channels, and --cube keeps them: leave one out."
        )
    return "averaged" if sensing == "auto" else sensing


def _first_choice(sensing: str) -> str:
    return DEFAULT if sensing == "auto" else sensing
