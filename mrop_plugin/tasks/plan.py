"""`mrop plan`: size against noise, before compressing."""

from mrop_plugin.compression.plan_result import PlanResult
from mrop_plugin.core.files import as_paths
from mrop_plugin.options.archive import ArchiveOptions
from mrop_plugin.options.declaration import command_with_groups
from mrop_plugin.options.shared import MachineOptions, MeasurementSets


@command_with_groups(without=("projections", "modulations", "normalise_batches"))
def plan(ms: MeasurementSets, *, choices: ArchiveOptions, machine: MachineOptions) -> PlanResult:
    """Tabulate archive size against noise for a range of D, and recommend one.

    It reads UVW, flags and weights, and enough of the visibilities to tell how many bytes each
    takes. The recommendation is the smallest archive with a noise factor of at most 1.05, or
    --max-noise, and enough measurements. Projections that are larger than `averaged` are left out.
    """
    from mrop_plugin.compression.planning import forecast_whole
    from mrop_plugin.compression.recipe import Recipe
    from mrop_plugin.io.ms.dataset import open_pointings
    from mrop_plugin.runtime.start import start_workers

    recipe = Recipe.of(choices)
    with start_workers(**vars(machine)) as workers:
        pointings = open_pointings(as_paths(ms), recipe.selection, recipe.stokes, bool(recipe.clip))
        return forecast_whole(pointings, recipe, workers)
