"""The solver's state after each major cycle, kept beside the images until they are written."""

import zipfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.files import raise_if_shortage
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.publishing import atomic
from mrop_plugin.core.sky_patch import SkyPatch, patches_from_arrays, patches_to_arrays
from mrop_plugin.imaging.joining import Joined
from mrop_plugin.products.model import SkyModel
from mrop_plugin.solvers.settings import SolverSettings
from mrop_plugin.solvers.state import SolverState


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A `state` of the data less some sources `outside`, which so many `looks` had changed."""

    state: SolverState
    outside: tuple[SkyPatch, ...] = ()
    looks: int = 0


class Checkpoints:
    """Saves and loads the solver's states, so that an interrupted job can resume.

    Each names the archives and the settings, so that no other job's state is taken up.

    Bands that are solved together have one, which is numbered as the first's.
    """

    def __init__(
        self,
        prefix: Path,
        joined: Joined,
        solver: SolverSettings,
        terms: int | None,
        mask: np.ndarray | None,
        gains: Gains | None,
        subtract: SkyModel | None = None,
        no_outside: bool = False,
    ) -> None:
        stokes = joined.metadata.stokes
        self.prefix = f"{prefix.absolute()}{f'-{stokes}' * (stokes != 'I')}"
        self.bands = len(joined.bands)
        every = [gains, *(direction.gains for direction in gains.directions)] if gains else []
        self.gains = "".join(f" gains {zlib.crc32(each.logs.tobytes())}" for each in every)
        archives = " ".join(contents.checksum for contents in joined.archives)
        # The limit on cycles and the threads may change between runs.
        self.job = f"{archives} {replace(solver, max_cycles=1, threads=1)}"
        if any(weighted.changed for weighted in joined.inputs):
            self.job += f" {joined.grid} {[weighted.weights for weighted in joined.inputs]}"
        if centre := joined.inputs[0].placement.centre:
            self.job += f" at {centre!r} {joined.grid} {joined.mosaic and joined.mosaic.name}"
        if terms != 0:
            self.job += f" terms {terms}"
        if mask is not None:
            self.job += f" mask {zlib.crc32(mask.tobytes())}"
        self.job += " no outside" * no_outside
        if subtract:
            self.job += f" less {[zlib.crc32(band.pixels.tobytes()) for band in subtract.bands]}"
        # The first image's checkpoints are left alone, since --resume must begin with that one.
        self._reweighted = any(each.weights and each.weights.excess for each in joined.inputs)

    def save(self, band: int, checkpoint: Checkpoint) -> None:
        if self._reweighted:
            return
        arrays = checkpoint.state.to_arrays() | patches_to_arrays(checkpoint.outside, "outside")
        arrays["looks"] = np.array(checkpoint.looks)
        with atomic(self._path(band)) as temporary, temporary.open("wb") as file:
            np.savez(file, job=self.job + self.gains, **arrays)  # type: ignore[arg-type]

    def load(self, band: int) -> Checkpoint | None:
        if self._reweighted or not (path := self._path(band)).exists():
            return None
        try:
            with np.load(path) as arrays:
                job, state = str(arrays["job"]), SolverState.from_arrays(arrays)
                outside, looks = patches_from_arrays(arrays, "outside"), int(arrays.get("looks", 0))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise_if_shortage(error, path)
            raise OptionError(f"{path} is damaged: leave out --resume to start again.") from error
        if job != self.job + self.gains:
            raise OptionError(
                f"{path} is from another archive or other solver options, gains, weights or "
                "pixels: repeat the interrupted command, or leave out --resume to start again."
            )
        return Checkpoint(state, outside, looks)

    def cycles_done(self) -> int:
        """Checks every band's checkpoint, so that a wrong one is refused before any long work."""
        return sum(saved.state.cycles for band in range(self.bands) if (saved := self.load(band)))

    def clear(self) -> None:
        for path in self.paths:
            path.unlink(missing_ok=True)

    @property
    def paths(self) -> list[Path]:
        return [self._path(band) for band in range(self.bands)]

    def _path(self, band: int) -> Path:
        return Path(f"{self.prefix}-{band:04d}-checkpoint.npz")
