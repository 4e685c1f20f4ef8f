"""Which of an archive's data some gains have no solution for, and what then becomes of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mrop_plugin.archive.contents import Contents
from mrop_plugin.core.errors import DataError, OptionError
from mrop_plugin.core.gains import NO_DATA, NO_SIGNAL, Gains
from mrop_plugin.core.text import named
from mrop_plugin.core.warnings import Message
from mrop_plugin.core.weighting import Reweighting

# Gains that lack a larger part of the antennas, or of the times, are taken to be for other data.
_MOST_ANTENNAS, _MOST_TIMES = 0.5, 0.25
_REMEDY = "give --gains the file that selfcal wrote for these data"


@dataclass(frozen=True, eq=False)
class Unsolved:
    """The gains that flag an archive's data where they have no solution, and any warnings.

    `gains` have the archive's antennas. They are None unless there is something to flag.
    """

    gains: Gains | None = None
    warnings: tuple[str, ...] = ()


def require_calibratable(contents: Contents) -> None:
    if not contents.model.keeps_frequencies:
        raise OptionError(
            f"{contents.path} is a {contents.metadata.sensing} archive, which has lost its "
            "samples' times and channels, so it cannot be calibrated: compress with --sensing auto."
        )


def find_unsolved(
    contents: Contents, gains: Gains | None, asked: Reweighting | None = None
) -> Unsolved:
    """For one Stokes plane. It refuses gains that are not for these data.

    Visibilities that the `asked` weights leave out anyway do not count.
    """
    if gains is None:
        return Unsolved()
    require_calibratable(contents)
    observation = contents.metadata.observation
    names = np.array(observation.antennas)
    ordered = gains.of(observation.antennas, observation.positions)
    # Whether each antenna has data under each flag, at a time that the gains cover.
    seen, lost, total = np.zeros((3, len(names)), bool), 0, 0
    times: dict[float, bool] = {}
    blocks = contents.loaded_blocks()
    if asked:
        blocks = filter(None, (block.keeping(asked.selected(block)[0] > 0) for block in blocks))
    for block in blocks:
        flags, missed = ordered.flags_at(block.times), ordered.misses(block.times)
        times.update(zip(block.times.tolist(), missed.tolist(), strict=True))
        for antenna in (block.antenna1, block.antenna2):
            seen[flags[block.layer, antenna] * ~missed[block.layer], antenna] = True
        counts = np.count_nonzero(block.weights, axis=1)
        lost, total = lost + int(counts[block.unsolved(ordered)].sum()), total + int(counts.sum())

    can_flag, present = contents.model.keeps_bins(), seen.any(axis=0)
    unknown = present & np.less(gains.places_of(observation.antennas, observation.positions), 0)
    if unknown.sum() > _MOST_ANTENNAS * present.sum() * can_flag:
        raise DataError(
            f"There are no gains for antenna {names[unknown][0]} of {contents.path}: {_REMEDY}."
        )
    if (missing := sum(times.values())) > _MOST_TIMES * len(times) * can_flag:
        raise DataError(
            f"There are no gains for {missing:,} of the {len(times):,} times in {contents.path}: "
            f"{_REMEDY}."
        )
    if not lost:
        return Unsolved()
    causes = "; ".join(_causes(names[seen[NO_SIGNAL]], names[seen[NO_DATA]], missing))
    count = Message("{:,} visibilities ({:.1%})", lost, lost / total)
    fate = "So {} are flagged, with any that share a bin with them."
    if not can_flag:
        fate = "A projection has mixed those {} with the rest, so images cannot flag them."
        fate += " They get a guess from other times: run selfcal on these data." * bool(
            seen[NO_DATA].any()
        )
    return Unsolved(ordered, (Message("{}. " + fate, causes[0].upper() + causes[1:], count),))


def _causes(silent: np.ndarray, absent: np.ndarray, times: int) -> Iterator[str]:
    if len(silent):
        yield f"self-calibration found no signal from {_antennas(silent)}, at some or all times"
    if len(absent):
        yield f"the gains have no solution for {_antennas(absent)}, at some or all times"
    if times:
        yield f"the gains have no solution near {times:,} of the times"


def _antennas(names: np.ndarray) -> str:
    return f"antenna{'s' * (len(names) > 1)} {named(names.tolist())}"
