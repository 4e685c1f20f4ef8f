"""`mrop costs`: the paper's two tables, for any array and image."""

from dataclasses import dataclass
from typing import Annotated

from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.limits import MAX_MEASUREMENTS, MAX_SIZE
from mrop_plugin.options.declaration import Accepts, command
from mrop_plugin.options.result import Result, TextTable
from mrop_plugin.simulation.costs import (
    NEIGHBOURS,
    PAPER,
    Cost,
    Disagreement,
    Scenario,
    acquisition_costs,
    disagreements,
    imaging_costs,
)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CostsResult(Result):
    """The paper's tables of the costs of acquisition and imaging, as `costs` works them out.

    Costs are in complex operations, and memory in complex numbers.
    """

    scenario: Scenario
    acquisition: tuple[Cost, ...]
    imaging: tuple[Cost, ...]
    disagreements: tuple[Disagreement, ...]

    def _lines(self) -> list[tuple[str, str]]:
        s = self.scenario
        return [
            ("Array", f"Q = {s.antennas:,}; V = {s.baselines:,}"),
            ("Batches", f"B = {s.batches:,}; B_bda = {s.bda_batches:,}; I = {s.samples:.3g}"),
            ("Image", f"N = {s.pixels:,}; J = {NEIGHBOURS}"),
            ("MROP", f"P = {s.projections:,}; M = {s.modulations:,}"),
            ("Others", f"P_crop = {s.crop_projections:,}; P_irop = PM; P_gauss = N/2"),
        ]

    def _tables(self) -> list[TextTable]:
        slips = tuple(
            (d.table, d.model, f"{d.printed:.0e}", f"{d.formula:.1e}") for d in self.disagreements
        )
        return [
            _table("Acquisition, in complex operations and complex numbers", self.acquisition),
            _table("Imaging: one application, with 2N log2 N added for the FFT", self.imaging),
            TextTable(
                "The tables follow the formulas. At its own values, the paper prints other costs:",
                ("TextTable", "Model", "Printed", "Formula"),
                slips,
            ),
        ]


_COUNT = Accepts(1, MAX_MEASUREMENTS)


@command
def costs(
    *,
    antennas: Annotated[int, "Q, the antennas.", Accepts(2, MAX_MEASUREMENTS)] = PAPER.antennas,
    batches: Annotated[int, "B, integrations times channels.", _COUNT] = PAPER.batches,
    size: Annotated[int, "Pixels a side; N is its square.", Accepts(1, MAX_SIZE)] = 256,
    projections: Annotated[int, "P, MROP's projections of a batch.", _COUNT] = PAPER.projections,
    modulations: Annotated[int, "M, MROP's modulations.", _COUNT] = PAPER.modulations,
    samples: Annotated[
        float, "I, the voltage samples in a batch.", Accepts(1, 1e30)
    ] = PAPER.samples,
    crop_projections: Annotated[
        int | None, "CROP's projections of a batch. Default: 2N / B.", _COUNT
    ] = None,
    bda_batches: Annotated[
        int | None, "Batches that BDA leaves a baseline, on average. Default: 41% of B.", _COUNT
    ] = None,
) -> CostsResult:
    """Tabulate the cost and memory of each sensing model, by the paper's formulas.

    The defaults are the paper's MeerKAT example. MROP here is the paper's operator: dense
    modulation, and no averaging.
    """
    if bda_batches is not None and bda_batches > batches:
        raise OptionError(f"Averaging cannot add batches: keep --bda-batches within {batches:,}.")
    scenario = Scenario(
        int(antennas),
        int(batches),
        int(size) ** 2,
        int(projections),
        int(modulations),
        float(samples),
        int(crop_projections or max(1, 2 * int(size) ** 2 // batches)),
        int(bda_batches or max(1, round(batches * PAPER.bda_batches / PAPER.batches))),
    )
    return CostsResult(
        scenario=scenario,
        acquisition=acquisition_costs(scenario),
        imaging=imaging_costs(scenario),
        disagreements=disagreements(),
    )


def _table(title: str, rows: tuple[Cost, ...]) -> TextTable:
    cells = tuple(
        (c.model, c.operations_formula, f"{c.operations:.1e}", c.memory_formula, f"{c.memory:.1e}")
        for c in rows
    )
    return TextTable(title, ("Model", "Cost", "", "Memory", ""), cells)
