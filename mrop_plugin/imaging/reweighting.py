"""--reweight: imaging again, with less weight on what the residuals show to be bad."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mrop_plugin.archive.contents import Key
from mrop_plugin.core.excess import Excess
from mrop_plugin.exporting.models import as_seen
from mrop_plugin.imaging.bad_data import BadData, find_bad_data
from mrop_plugin.imaging.bands import Imaged, image_planes, sky_model
from mrop_plugin.imaging.culprits import culprits
from mrop_plugin.imaging.job import Job
from mrop_plugin.imaging.result import Culprit
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.workers import Workers

# The worst data spoil the first model, and so may hide others.
_MOST_ROUNDS = 3
# Another round is made if the weight that is lost moves by this part of what the last one took.
_UNSETTLED = 0.25
# The model's visibilities may err by this part of the noise in one.
_OF_NOISE = 0.03


@dataclass(frozen=True, eq=False)
class Reweighted:
    """The `jobs` with their new weights, their images, and what is to be said of them."""

    jobs: Sequence[Job]
    imaged: Sequence[Imaged]
    culprits: tuple[Culprit, ...] = ()
    warnings: list[str] = field(default_factory=list)


def reweight(
    jobs: Sequence[Job],
    imaged: Sequence[Imaged],
    with_excess: Callable[[Mapping[Key, Excess]], Sequence[Job]],
    disk_cache: DiskCache,
    workers: Workers,
) -> Reweighted:
    """The first plane's residuals decide for all, which then still share their PSFs."""
    applied: dict[Key, BadData] = {}
    for _ in range(_MOST_ROUNDS):
        found = _of_each_archive(jobs[0], imaged[0], disk_cache, workers)
        if not any(_differs(bad, applied.get(key)) for key, bad in found.items()):
            break
        applied = {key: bad for key, bad in found.items() if bad.lost.any()}
        jobs = with_excess({key: bad.excess for key, bad in applied.items()})
        imaged = image_planes(jobs, workers, disk_cache)

    archives, blamed, warnings = jobs[0].joined.archives, list[Culprit](), []
    for archive in (archive for archive in archives if archive.key in applied):
        bad, of = applied[archive.key], f" of {archive.name}" * (len(archives) > 1)
        blamed += (worst := list(culprits(bad, archive.metadata.observation)))
        warnings.append(
            f"--reweight took {bad.lost.sum():.2%} of the weight{of}, where the residuals are more "
            "than noise. "
            + (f"The worst: {'; '.join(map(str, worst))}." if worst else "It is spread widely.")
        )
    return Reweighted(jobs, imaged, tuple(blamed), warnings)


def _of_each_archive(
    job: Job, imaged: Imaged, disk_cache: DiskCache, workers: Workers
) -> dict[Key, BadData]:
    sky, found = sky_model(job, imaged), {}
    for weighted in job.joined.inputs:
        sources = [source for source in job.joined.sources if source.weighted is weighted]
        bands = [job.opened(source, disk_cache, workers) for source in sources]
        noise = min(s.record.image_noise * s.record.visibilities**0.5 for s in sources)
        seen = as_seen(sky, weighted.contents)
        predict = partial(seen.visibilities, threads=workers.local_threads, error=_OF_NOISE * noise)
        found[weighted.contents.key] = find_bad_data(bands, predict, disk_cache, workers.here)
    return found


def _differs(found: BadData, applied: BadData | None) -> bool:
    if applied is None or applied.weights.shape != found.weights.shape:
        return bool(found.lost.any())
    return bool(np.abs(found.lost - applied.lost).sum() > _UNSETTLED * applied.lost.sum())
