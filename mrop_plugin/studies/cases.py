"""The sensing models that the study compares, and their sizes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mrop_plugin.options.archive import SensingOptions

MODELS = ("classical", "bda", "subsampled", "crop", "mrop-paper", "mrop")

_PAPER_SIZE, _PAPER_BATCHES = 256, 2705

# The paper's values of P, for CROP and for MROP, in the rounds in which they are run. The first
# round decides its claims; the others fill in the curves.
_CROP = ((24, 48), (9,), (2,), (3, 1))
_MROP = ((80,), (50,), (20,), (30, 10))
ROUNDS = len(_MROP)


@dataclass(frozen=True)
class Case:
    """A model at one size. `options` go to `compress`."""

    model: str
    options: SensingOptions

    @property
    def name(self) -> str:
        if self.options.projections:
            return f"{self.model}-p{self.options.projections}"
        size = self.options.measurements
        return self.model if size is None else f"{self.model}-d{size}"


def rounds_of_cases(models: Sequence[str], size: int, batches: int) -> list[list[Case]]:
    """The paper's cases, with its ratios D/N kept for this image and this number of batches."""
    rounds: list[list[Case]] = []
    # In a small problem several of the paper's sizes come to the same one.
    seen: set[str] = set()
    for number in range(ROUNDS):
        cases = {
            case.name: case
            for model in models
            for case in _cases(model, number, size, batches)
            if case.name not in seen
        }
        seen.update(cases)
        rounds.append(list(cases.values()))
    return rounds


def _cases(model: str, number: int, size: int, batches: int) -> list[Case]:
    scale = size / _PAPER_SIZE
    if model in ("classical", "bda"):
        return [Case(model, SensingOptions(sensing=model))] if number == 0 else []
    if model == "crop":
        counts = (_whole(p * scale**2 * _PAPER_BATCHES / batches) for p in _CROP[number])
        crop = SensingOptions(sensing="crop", normalise_batches=True)
        return [Case(model, replace(crop, projections=count)) for count in counts]
    shapes = [(_whole(p * scale), _whole(10 * p * scale)) for p in _MROP[number]]
    if model == "mrop-paper":
        paper = SensingOptions(sensing="mrop", modulation="dense", average=0)
        return [Case(model, replace(paper, projections=p, modulations=m)) for p, m in shapes]
    sizes = [size**2] if number == 0 else [p * m for p, m in shapes]
    return [Case(model, SensingOptions(sensing=model, measurements=count)) for count in sizes]


def _whole(number: float) -> int:
    return max(1, round(number))
