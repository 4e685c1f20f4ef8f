"""What a size costs in noise, the size that a noise allows, and warnings of a poor one."""

import math
from dataclasses import replace

from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.limits import MAX_MEASUREMENTS
from mrop_plugin.core.warnings import Message
from mrop_plugin.operators.sampling import Summary
from mrop_plugin.sensing.layout import Layout
from mrop_plugin.sensing.model import Model, SensingSettings
from mrop_plugin.sensing.registry import lossless

# Above the first, a warning names the size that would give the second.
NOISE_WARNING, NOISE_GOAL = 1.2, 1.1


def rounding_power(model: Model, quantise: float) -> float:
    """What rounding to that many standard deviations adds to `Layout.image_power`."""
    return quantise**2 / 12 * model.white_power(model.layout)


def noise_factor(model: Model, quantise: float) -> float:
    added = rounding_power(model, quantise) / model.layout.image_power
    return math.sqrt(model.noise_factor() ** 2 + added)


def smallest_model(
    kind: type[Model],
    layout: Layout,
    settings: SensingSettings,
    max_noise: float,
    quantise: float,
    most: int = MAX_MEASUREMENTS,
) -> Model | None:
    """The model with the least D whose noise factor is at most `max_noise`.

    None if there is none, or none near or under the `most`.
    """

    def meets(measurements: int) -> Model | None:
        sized = replace(settings, measurements=measurements, projections=None, modulations=None)
        try:
            model = kind(layout, sized)
        except OptionError:
            return None
        return model if noise_factor(model, quantise) <= max_noise else None

    high = 1
    while not (best := meets(high)):
        if high >= most:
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


def advice(model: Model, summary: Summary, unrounded: float, quantise: float) -> list[str]:
    """Warnings about one band's size. `unrounded` is its noise factor before rounding."""
    warnings, layout = list[str](), summary.layout
    sized = "measurements" in model.accepts
    factor = math.sqrt(unrounded**2 + rounding_power(model, quantise) / layout.image_power)
    if factor > NOISE_WARNING:
        better = sized and smallest_model(type(model), layout, model.settings, NOISE_GOAL, quantise)
        remedies = (
            [Message("--measurements {} would bring it to {}", better.measurements, NOISE_GOAL)]
            if better
            else []
        )
        if unrounded <= NOISE_WARNING:
            remedies.append(Message("A lower --quantise would bring it towards {:.2f}", unrounded))
        elif not better or layout.windows < better.measurements:
            name = lossless(model.settings.average)
            remedies.append(
                Message("--sensing {} keeps {:,} values at a factor near 1", name, layout.windows)
            )
        advised = Message("; ".join(["{}"] * len(remedies)), *remedies)
        warnings.append(
            Message(
                "The noise factor is {:.2f}: the image is that many times noisier than one from "
                "the uncompressed data. {}.",
                factor,
                advised,
            )
        )
    if sized and model.measurements < min(2 * summary.occupied_cells, layout.samples + 1):
        warnings.append(
            Message(
                "D = {:,} is under twice the {:,} occupied uv cells, where image quality falls "
                "quickly: use --measurements {} or more.",
                model.measurements,
                summary.occupied_cells,
                2 * summary.occupied_cells,
            )
        )
    return warnings
