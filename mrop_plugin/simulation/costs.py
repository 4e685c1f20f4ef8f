"""The paper's tables of cost and memory, in complex operations and complex numbers."""

import math
from dataclasses import dataclass

NEIGHBOURS = 49


@dataclass(frozen=True)
class Scenario:
    """The sizes that costs are worked out for: the paper's Q, B, N, P, M, I, P_crop and B_bda."""

    antennas: int
    batches: int
    pixels: int
    projections: int
    modulations: int
    samples: float
    crop_projections: int
    bda_batches: int

    @property
    def baselines(self) -> int:
        """The paper's V."""
        return self.antennas * (self.antennas - 1) // 2


PAPER = Scenario(64, 2700, 256**2, 80, 800, 8e9, 48, 1100)

# The costs that the paper prints for PAPER, in the order of the tables below. Its figures for
# memory all follow from their formulas.
_PRINTED_ACQUISITION = (4e16, 4e16, 4e16, 4e16, 9e16, 4e16, 2e19, 4e16, 2e17, 4e16)
_PRINTED_IMAGING = (3e8, 6e8, 1e8, 2e12, 8e8, 6e12, 1e9)


@dataclass(frozen=True)
class Cost:
    """One model's cost in complex operations and memory in complex numbers, with formulae."""

    model: str
    operations_formula: str
    operations: float
    memory_formula: str
    memory: float


def acquisition_costs(scenario: Scenario) -> tuple[Cost, ...]:
    """For the whole observation. Gaussian takes N/2 projections and IROP PM, as in the paper."""
    q, v, b, n = scenario.antennas, scenario.baselines, scenario.batches, scenario.pixels
    i, p, m = scenario.samples, scenario.projections, scenario.modulations
    crop, d, vb = scenario.crop_projections, p * m, v * b
    crop_memory = "max(V, P_crop B)", max(v, crop * b)
    irop_memory = "max(V, P_irop)", max(v, d)
    mrop_memory = "max(V, PM)", max(v, d)
    return (
        Cost("Classical", "IVB", i * vb, "VB", vb),
        Cost("Dirty", "IVB + JVB", (i + NEIGHBOURS) * vb, "max(V, N/2)", max(v, n / 2)),
        Cost("BDA", "IVB", i * vb, "V B_bda", v * scenario.bda_batches),
        Cost("Gaussian", "IVB + P_gauss VB", (i + n / 2) * vb, "max(V, P_gauss)", max(v, n / 2)),
        Cost("CROP (antennas)", "2 I P_crop QB", 2 * i * crop * q * b, *crop_memory),
        Cost("CROP (visibilities)", "IVB + 2 P_crop VB", (i + 2 * crop) * vb, *crop_memory),
        Cost("IROP (antennas)", "2 I P_irop QB", 2 * i * d * q * b, *irop_memory),
        Cost("IROP (visibilities)", "IVB + 2 P_irop VB", (i + 2 * d) * vb, *irop_memory),
        Cost("MROP (antennas)", "2IPQB + PMB", 2 * i * p * q * b + d * b, *mrop_memory),
        Cost("MROP (visibilities)", "IVB + 2PVB + PMB", (i + 2 * p) * vb + d * b, *mrop_memory),
    )


def imaging_costs(scenario: Scenario) -> tuple[Cost, ...]:
    """For one application of the operator. Each includes the FFT, which its formula leaves out."""
    v, b, half = scenario.baselines, scenario.batches, scenario.pixels / 2
    p, d = scenario.projections, scenario.projections * scenario.modulations
    j, crop, vb, averaged = NEIGHBOURS, scenario.crop_projections, v * b, v * scenario.bda_batches
    rows = (
        ("Classical", "JVB", j * vb, "VB", vb),
        ("Dirty", "2JVB", 2 * j * vb, "V", v),
        ("BDA", "JV B_bda", j * averaged, "V B_bda", averaged),
        ("Gaussian", "JVB + P_gauss VB", (j + half) * vb, "V", v),
        ("CROP", "JVB + 2 P_crop VB", (j + 2 * crop) * vb, "V, P_crop B", max(v, crop * b)),
        ("IROP", "JVB + 2 P_irop VB", (j + 2 * d) * vb, "V, P_irop", max(v, d)),
        ("MROP", "JVB + 2PVB + PMB", (j + 2 * p) * vb + d * b, "V, PM", max(v, d)),
    )
    fft = 2 * scenario.pixels * math.log2(scenario.pixels)
    return tuple(
        Cost(model, formula, fft + operations, f"max({held}, N/2)", max(memory, half))
        for model, formula, operations, held, memory in rows
    )


@dataclass(frozen=True)
class Disagreement:
    """A cost that the paper prints, against what its formula gives for the paper's own values."""

    table: str
    model: str
    printed: float
    formula: float


def disagreements() -> tuple[Disagreement, ...]:
    """The printed costs that no rounding to one digit, up or down, explains."""
    found = []
    for table, costs, figures in (
        ("acquisition", acquisition_costs(PAPER), _PRINTED_ACQUISITION),
        ("imaging", imaging_costs(PAPER), _PRINTED_IMAGING),
    ):
        for cost, printed in zip(costs, figures, strict=True):
            unit = 10 ** math.floor(math.log10(cost.operations))
            digit = cost.operations / unit
            if not math.floor(digit) <= printed / unit <= digit + 1:
                found.append(Disagreement(table, cost.model, printed, cost.operations))
    return tuple(found)
