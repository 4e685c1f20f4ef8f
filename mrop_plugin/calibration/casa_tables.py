"""The tables of gains for CASA: one for each Measurement Set that the archives were made from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mrop_plugin.archive.contents import Contents
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.publishing import Outputs
from mrop_plugin.io.details import Subtables
from mrop_plugin.io.ms.gain_table import require_only_our_table, write_gain_table


@dataclass(frozen=True, eq=False)
class _Set:
    """What some archives know of one set. `antennas` are the labels and positions of its rows."""

    name: str
    described: Subtables
    antennas: Sequence[tuple[str, Sequence[float]]]


class CasaTables:
    """Writes the gains as CASA calibration tables, one for each Measurement Set.

    It claims their `paths` among the `outputs`. An archive before format 3 can have none.
    """

    def __init__(self, prefix: Path, archives: Sequence[Contents], outputs: Outputs) -> None:
        sets: dict[tuple[str, str], _Set] = {}
        for metadata in (archive.metadata for archive in archives):
            origin, seen = metadata.origin, metadata.observation
            listed = zip(origin.paths, origin.fingerprints, metadata.subtables, strict=False)
            for path, fingerprint, described in listed:
                if known := sets.get((path, fingerprint)):
                    both = {*known.described.descriptions, *described.descriptions}
                    described = replace(described, descriptions=tuple(sorted(both)))
                antennas = [(seen.antennas[n], seen.positions[n]) for n in described.antennas]
                sets[path, fingerprint] = _Set(Path(path).name, described, antennas)
        self._sets, self._outputs = list(sets.values()), outputs
        numbers = [f"-{number}" for number in range(len(sets))] if len(sets) != 1 else [""]
        self.paths = tuple(Path(f"{prefix}-gains{number}.cal") for number in numbers)
        for table in self.paths:
            outputs.claim(table, True, require_only_our_table)

    def write(self, gains: Gains) -> None:
        """Only the common gains are written, since applycal knows no directions."""
        for path, each in zip(self.paths, self._sets, strict=True):
            own = gains.of(*zip(*each.antennas, strict=True))
            with self._outputs.new(path) as hidden:
                write_gain_table(hidden, own, each.described, each.name)
