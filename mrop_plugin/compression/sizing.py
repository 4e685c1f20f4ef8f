"""Choosing a sensing model and its size."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mrop_plugin.compression.price import smallest_model
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.core.errors import OptionError, ResourceError
from mrop_plugin.core.units import format_duration
from mrop_plugin.operators.sampling import Summary
from mrop_plugin.runtime.memory import require_memory
from mrop_plugin.sensing.model import Model, SensingSettings
from mrop_plugin.sensing.registry import DEFAULT, load_model

#: The noise factor that `auto` and `plan` allow, unless told.
AUTO_NOISE = 1.05
# A measurement's sum, with the copies that adding and rounding make.
_BYTES_PER_MEASUREMENT = 64
# An image takes about this many applications of the operator or its adjoint.
_APPLICATIONS = 40
_HOPELESS_SECONDS = 1800


#: The bytes that a band's measurements would take, with that model and that rounding step.
Sizer = Callable[[int, Model, float], int]


@dataclass(frozen=True, eq=False)
class Choice:
    """The sensing model that was chosen for an archive, sized for each band, and the reason."""

    name: str
    reason: str
    models: list[Model | None]  # for each band
    quantise: float


def choose(recipe: Recipe, summaries: Sequence[Summary | None], sizer: Sizer) -> Choice:
    if recipe.sensing == "auto":
        choice = _choose_automatically(recipe, summaries, sizer)
    elif models := _models(recipe, summaries):
        choice = Choice(recipe.sensing, _cost(recipe, models), models, recipe.quantise)
    else:
        raise OptionError(
            f"No size of {recipe.sensing} has a noise factor of {recipe.max_noise:g}: "
            "raise --max-noise, or use --sensing auto."
        )
    live = [model for model in choice.models if model and not model.keeps_bins()]
    count = max((model.measurements for model in live), default=0)
    require_memory(
        count * _BYTES_PER_MEASUREMENT,
        f"Summing {count:,} measurements",
        "give fewer --measurements, or use --sensing averaged",
    )
    return choice


def step_within(recipe: Recipe) -> float:
    """The step for bins that are not projected: a finer one, if --max-noise leaves no room."""
    room = 12 * ((recipe.max_noise or math.inf) ** 2 - 1)
    return min(recipe.quantise, math.sqrt(room) * (1 - 1e-6))


def _models(recipe: Recipe, summaries: Sequence[Summary | None]) -> list[Model | None] | None:
    """At the size that was asked for. None if some band cannot meet --max-noise."""
    kind, settings = recipe.model, recipe.settings
    if not (limit := recipe.max_noise):
        return [kind(summary.layout, settings) if summary else None for summary in summaries]
    return _for_all(
        summaries,
        lambda summary: smallest_model(kind, summary.layout, settings, limit, recipe.quantise),
    )


def _for_all(
    summaries: Sequence[Summary | None], make: Callable[[Summary], Model | None]
) -> list[Model | None] | None:
    models = [make(summary) if summary else None for summary in summaries]
    return models if models.count(None) == summaries.count(None) else None


def _choose_automatically(
    recipe: Recipe, summaries: Sequence[Summary | None], sizer: Sizer
) -> Choice:
    settings, name, twin = recipe.settings, recipe.model_name, recipe.model.unprojected_twin
    assert twin is not None
    kind, plain = load_model(twin), SensingSettings(average=settings.average)
    kept = [kind(summary.layout, plain) if summary else None for summary in summaries]
    bins = max(summary.layout.windows for summary in summaries if summary)
    leaves = f"averaging leaves {bins:,} values" + " in a band" * (recipe.bands > 1)

    def unprojected(reason: str) -> Choice:
        return Choice(twin, f"chosen by auto: {leaves}, {reason}", kept, step_within(recipe))

    def projected(models: list[Model | None], reason: str) -> Choice:
        return Choice(name, f"chosen by auto: {reason}", models, recipe.quantise)

    told = settings.projections or settings.modulations or settings.modulation
    if (told or settings.measurements) and (models := _models(recipe, summaries)):
        size = max(model.measurements for model in models if model)
        if told:
            return projected(models, "its own options were given")
        if bins > size:
            return projected(models, f"{leaves}, more than D = {size:,}")
        return unprojected(f"no more than D = {size:,}")

    limit = recipe.max_noise or AUTO_NOISE
    within = f"at a noise factor of {limit:g}"
    models = _for_all(summaries, lambda summary: _enough(recipe, summary, limit))
    # A projection holds the whole sky, and so never takes fewer bits than a bin.
    if models and _count(models) < _count(kept):
        sizes = [
            sum(sizer(band, model, step) for band, model in enumerate(sized) if model)
            for sized, step in ((models, recipe.quantise), (kept, step_within(recipe)))
        ]
        if sizes[0] < sizes[1]:
            return projected(models, f"{leaves}, and projection is smaller {within}")
    return unprojected(f"and no projection is smaller {within}")


def _enough(recipe: Recipe, summary: Summary, limit: float) -> Model | None:
    """The smallest within the `limit` that also has two measurements for each occupied uv cell."""
    kind, layout, settings = recipe.model, summary.layout, recipe.settings
    model = smallest_model(kind, layout, settings, limit, recipe.quantise, layout.windows)
    if model and model.measurements < (least := 2 * summary.occupied_cells):
        return kind(layout, replace(settings, measurements=least))
    return model


def _count(models: list[Model | None]) -> int:
    return sum(model.measurements for model in models if model)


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
