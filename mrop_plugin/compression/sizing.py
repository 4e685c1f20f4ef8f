"""Choosing a sensing model and its size, and saying what they cost."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.errors import OptionError, ResourceError
from mrop_plugin.limits import MAX_MEASUREMENTS
from mrop_plugin.operators.sampling import Sampling
from mrop_plugin.sensing.layout import Layout
from mrop_plugin.sensing.model import Model, SensingSettings
from mrop_plugin.sensing.registry import DEFAULT, load_model, lossless
from mrop_plugin.units import format_duration

NOISE_WARNING, NOISE_GOAL = 1.2, 1.1
# An image takes about this many applications of the operator or its adjoint.
_APPLICATIONS = 40
_HOPELESS_SECONDS = 1800


@dataclass(frozen=True, eq=False)
class Choice:
    name: str
    reason: str
    models: list[Model | None]  # for each band


def choose(recipe: Recipe, samplings: Sequence[Sampling | None]) -> Choice:
    layouts = [sampling.layout if sampling else None for sampling in samplings]
    if recipe.sensing == "auto":
        return _choose_automatically(recipe, layouts)
    models = _models(recipe, layouts)
    if models is None:
        raise OptionError(
            f"No size of {recipe.sensing} has a noise factor of {recipe.max_noise:g}: "
            "raise --max-noise, or use --sensing auto."
        )
    return Choice(recipe.sensing, _cost(recipe, models), models)


def smallest_model(
    kind: type[Model], layout: Layout, settings: SensingSettings, max_noise: float
) -> Model | None:
    """The model with the least D whose noise factor is at most `max_noise`, if there is one."""

    def meets(measurements: int) -> Model | None:
        sized = replace(settings, measurements=measurements, projections=None, modulations=None)
        try:
            model = kind(layout, sized)
        except OptionError:
            return None
        return model if model.noise_factor() <= max_noise else None

    high = 1
    while not (best := meets(high)):
        if high >= MAX_MEASUREMENTS:
            return None
        high *= 2
    low = high // 2
    while high - low > 1:
        middle = (low + high) // 2
        if found := meets(middle):
            best, high = found, middle
        else:
            low = middle
    return best


def advice(model: Model, sampling: Sampling, noise_factor: float) -> list[str]:
    """Warnings about one band's size."""
    warnings, layout = [], sampling.layout
    sized = "measurements" in model.accepts
    if noise_factor > NOISE_WARNING:
        better = sized and smallest_model(type(model), layout, model.settings, NOISE_GOAL)
        remedies = (
            [f"--measurements {better.measurements} would bring it to {NOISE_GOAL}"]
            if better
            else []
        )
        if not better or layout.windows < better.measurements:
            name = lossless(sampling.coverage.average)
            remedies.append(f"--sensing {name} keeps {layout.windows:,} values at a factor of 1")
        warnings.append(
            f"The noise factor is {noise_factor:.2f}: the image is that many times noisier than "
            f"one from the uncompressed data. {'; '.join(remedies)}."
        )
    if sized and model.measurements < min(2 * sampling.occupied_cells, layout.samples + 1):
        warnings.append(
            f"D = {model.measurements:,} is under twice the {sampling.occupied_cells:,} occupied "
            f"uv cells, where image quality falls quickly: use --measurements "
            f"{2 * sampling.occupied_cells} or more."
        )
    return warnings


def _models(recipe: Recipe, layouts: list[Layout | None]) -> list[Model | None] | None:
    """None if some band cannot meet --max-noise."""
    kind = recipe.model
    if not recipe.max_noise:
        return [kind(layout, recipe.settings) if layout else None for layout in layouts]
    limit = recipe.max_noise
    models = [
        smallest_model(kind, layout, recipe.settings, limit) if layout else None
        for layout in layouts
    ]
    return models if models.count(None) == layouts.count(None) else None


def _choose_automatically(recipe: Recipe, layouts: list[Layout | None]) -> Choice:
    settings, projected = recipe.settings, _models(recipe, layouts)
    name, twin = recipe.model_name, recipe.model.unprojected_twin
    assert twin is not None
    windows = max(layout.windows for layout in layouts if layout)
    leaves = f"averaging leaves {windows:,} values" + " in a band" * (len(layouts) > 1)
    if projected:
        measurements = max(model.measurements for model in projected if model)
        if settings.projections or settings.modulations or settings.modulation:
            return Choice(name, "chosen by auto: its own options were given", projected)
        if windows > measurements:
            reason = f"chosen by auto: {leaves}, more than D = {measurements:,}"
            return Choice(name, reason, projected)
        reason = f"chosen by auto: {leaves}, no more than D = {measurements:,}"
    else:
        reason = f"chosen by auto: {leaves}, and no projection meets --max-noise"
    kind, plain = load_model(twin), SensingSettings(average=settings.average)
    return Choice(twin, reason, [kind(layout, plain) if layout else None for layout in layouts])


def _cost(recipe: Recipe, models: list[Model | None]) -> str:
    """Refuses a model that would take too long to image."""
    seconds = _APPLICATIONS * sum(model.seconds() for model in models if model)
    if seconds > _HOPELESS_SECONDS:
        measurements = max(model.measurements for model in models if model)
        most = max(1, int(measurements * _HOPELESS_SECONDS / seconds))
        smaller = f", or at most --measurements {most}" * ("measurements" in recipe.model.accepts)
        raise ResourceError(
            f"--sensing {recipe.sensing} with D = {measurements:,} would take an estimated "
            f"{format_duration(seconds)} on one core to compress and image, and the limit is "
            f"{format_duration(_HOPELESS_SECONDS)}: use --sensing {DEFAULT}{smaller}."
        )
    return f"an estimated {format_duration(seconds)} of projections to image" if seconds else ""
