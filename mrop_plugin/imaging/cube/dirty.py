"""A cube's dirty planes, which wait in the disk cache; and how its slabs are shared out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np

from mrop_plugin.core.progress import track
from mrop_plugin.imaging.cube.axis import Axis, slabs_of
from mrop_plugin.imaging.cube.planes import SOLVER_BYTES, DirtyPlane, SlabWork
from mrop_plugin.imaging.job import Job
from mrop_plugin.imaging.run import Run
from mrop_plugin.products.common_beam import enclosing
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.workers import Workers

# For each pixel of each plane of a slab that is worked on.
_PLANE_BYTES = 16
# A plane that is so many times as noisy as most has no say in the common beam.
_NOISY = 2.0


class DirtyCube(Sequence[np.ndarray]):
    """The dirty planes of a cube, which wait in the disk cache.

    Its items are the dirty images. `planes` has those with data. `noises` is NaN elsewhere.
    """

    def __init__(
        self, planes: dict[int, DirtyPlane], count: int, cell: float, disk_cache: DiskCache
    ) -> None:
        self.planes, self._disk_cache = planes, disk_cache
        self.noises = np.array([planes[n].noise if n in planes else np.nan for n in range(count)])
        usual = _NOISY * np.nanmedian(self.noises)
        self.beam = enclosing([*{plane.beam for plane in planes.values() if plane.noise <= usual}])
        self.beam_pixels = max((self.beam.major * self.beam.minor) ** 0.5 / cell, 1)

    def __len__(self) -> int:
        return len(self.noises)

    @overload
    def __getitem__(self, plane: int) -> np.ndarray: ...
    @overload
    def __getitem__(self, plane: slice) -> Sequence[np.ndarray]: ...
    def __getitem__(self, plane: Any) -> Any:
        self._disk_cache.release()
        return self.planes[plane].dirty


def dirty_cube(run: Run, job: Job, axis: Axis) -> DirtyCube:
    slabs, planes, keep = slabs_of(job.joined, axis), dict[int, DirtyPlane](), run.disk_cache.keep
    run.disk_cache.keep_little()
    each = for_each_slab(
        run, job, axis, SlabWork.dirty, slabs, max(len(slab.planes) for slab in slabs)
    )
    for found in track(each, "Gridding channels", len(slabs)):
        shared: dict[int, dict[str, Any]] = {}
        for number, plane in found.items():
            if id(plane.psf) not in shared:
                falloff = (
                    keep(plane.falloff) if isinstance(plane.falloff, np.ndarray) else plane.falloff
                )
                shared[id(plane.psf)] = {"psf": keep(plane.psf), "falloff": falloff}
            planes[number] = replace(plane, dirty=keep(plane.dirty), **shared[id(plane.psf)])
    return DirtyCube(planes, axis.count, job.joined.grid.cell, run.disk_cache)


def for_each_slab(
    run: Run,
    job: Job,
    axis: Axis,
    step: Callable[[SlabWork, Any], Any],
    tasks: Sequence[Any],
    longest: int,
) -> Iterator[Any]:
    """What `step` gives for each of the `tasks`, in order. A slab has at most `longest` planes."""
    workers = run.workers
    width = workers.width(job.joined.grid.pixels * (SOLVER_BYTES + _PLANE_BYTES * longest))
    width = min(width, len(tasks)) if workers.local else workers.threads
    each = workers.divided(width) if workers.local else Workers(1, workers.memory, 1)
    work = workers.share(SlabWork(job, axis, each, run.prefix if workers.local else None))
    return workers.each(_step, tasks, work, step, width=width)


def _step(task: Any, work: SlabWork, step: Callable[[SlabWork, Any], Any]) -> Any:
    return step(work, task)
