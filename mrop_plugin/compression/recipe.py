"""The choices that an archive fixes for good, checked against each other before any reading."""

from dataclasses import dataclass

from mrop_plugin import units
from mrop_plugin.coverage.weighting import Weighting
from mrop_plugin.errors import OptionError
from mrop_plugin.geometry import Geometry
from mrop_plugin.limits import MAX_MEASUREMENTS, require_memory
from mrop_plugin.options.declaration import flag
from mrop_plugin.sensing.model import Model, SampleModel, SensingSettings
from mrop_plugin.sensing.registry import load_model

DEFAULT_SIZE = 256
# A band's sums, with the copies that threads hold; and its density and factor for each weight cell.
_BYTES_PER_MEASUREMENT = 96
_BYTES_PER_WEIGHT_CELL = 32


def sized_as(sensing: str) -> str:
    """The model whose options and size apply: `auto` is `mrop` until the coverage is known."""
    return "mrop" if sensing == "auto" else sensing


@dataclass(frozen=True)
class Recipe:
    size: int
    cell: float | None  # radians; None for the default super-resolution
    bands: int
    weighting: Weighting
    sensing: str
    settings: SensingSettings
    max_noise: float | None
    seed: int
    clip: float | None

    @classmethod
    def of(
        cls,
        *,
        size: int | None = None,
        cell: units.Measure | None = None,
        bands: int | None = None,
        weighting: str | None = None,
        robust: float | None = None,
        weight_grid: int | None = None,
        sensing: str | None = None,
        measurements: int | None = None,
        max_noise: float | None = None,
        projections: int | None = None,
        modulations: int | None = None,
        modulation: str | None = None,
        average: float | None = None,
        normalise_batches: bool = False,
        seed: int | None = None,
        clip: float | None = None,
    ) -> "Recipe":
        """From the options of a command, where None means the default."""
        scheme, sensing = weighting or "briggs", sensing or "auto"
        if robust and scheme != "briggs":
            raise OptionError(f"--robust is for briggs, not {scheme} weighting: leave one out.")
        model = load_model(sized_as(sensing))
        d, p, m = (n and int(n) for n in (measurements, projections, modulations))
        average = model.default_average if average is None else float(average)
        recipe = cls(
            int(size or DEFAULT_SIZE),
            None if cell is None else units.parse(cell, units.ANGLE_UNITS, "--cell"),
            int(bands or 1),
            Weighting(scheme, float(robust or 0), int(weight_grid or 1), bool(normalise_batches)),
            sensing,
            SensingSettings(d, p, m, modulation, average),
            max_noise and float(max_noise),
            int(seed or 0),
            clip and float(clip),
        )
        Geometry(recipe.size, recipe.cell if recipe.cell is not None else 1e-9)
        recipe._check_sensing(model)
        recipe._check_memory(model)
        return recipe

    @property
    def average(self) -> float:
        return self.settings.average or 0.0

    def _check_sensing(self, model: type[Model]) -> None:
        settings = self.settings
        given = {**vars(settings), "normalise_batches": self.weighting.normalise_batches}
        if refused := [n for n, value in given.items() if value and n not in model.accepts]:
            raise OptionError(
                f"{flag(refused[0])} does not apply to --sensing {self.sensing}: leave one out."
            )
        sizes = [flag(n) for n in ("measurements", "projections", "modulations") if given[n]]
        if self.max_noise and sizes:
            raise OptionError(f"--max-noise and {sizes[0]} both set the size: leave one out.")
        if self.max_noise and "measurements" not in model.accepts:
            raise OptionError(f"--sensing {self.sensing} has a fixed size: leave out --max-noise.")
        if settings.projections and (settings.modulations or "modulations" not in model.accepts):
            product = settings.projections * (settings.modulations or 1)
            fixed = settings.modulations or self.sensing == "irop"
            if fixed and settings.measurements not in (None, product):
                raise OptionError(
                    f"--measurements {settings.measurements} is not --projections times "
                    f"--modulations, {product}: leave one out."
                )
            if product > MAX_MEASUREMENTS:
                raise OptionError(f"D would be {product:,}, and the limit is {MAX_MEASUREMENTS:,}.")

    def _check_memory(self, model: type[Model]) -> None:
        settings, pixels = self.settings, self.size**2
        product = (settings.projections or 0) * (settings.modulations or 0)
        sized = "measurements" in model.accepts and not issubclass(model, SampleModel)
        # For `auto` a huge D only means that nothing is projected.
        asked = pixels if self.sensing == "auto" and not product else settings.measurements
        measurements = (asked or product or pixels) if sized else 0
        cells = pixels * self.weighting.grid**2 / 2
        require_memory(
            self.bands * (measurements * _BYTES_PER_MEASUREMENT + cells * _BYTES_PER_WEIGHT_CELL),
            f"Compressing {self.bands} band(s) of {self.size}² pixels"
            + (f" to {measurements:,} measurements" if sized else ""),
            "lower --size, --measurements or --bands",
        )
