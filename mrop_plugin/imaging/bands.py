"""From the bands to their images: each solved alone, or all as one sky with a spectrum."""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrop_plugin.archive.metadata import BandRecord
from mrop_plugin.core import progress
from mrop_plugin.core.spectrum import Passband
from mrop_plugin.imaging.group import Group, bands_at_once
from mrop_plugin.imaging.job import BandImages, Job, outside_of
from mrop_plugin.imaging.joining import ImageBand
from mrop_plugin.imaging.sky import SpectralSky
from mrop_plugin.imaging.solving import solve_groups
from mrop_plugin.products.model import BandModel, SkyModel
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.heap import trim_heap
from mrop_plugin.runtime.threads import threaded_map
from mrop_plugin.runtime.workers import Workers
from mrop_plugin.solvers.state import Solution

#: One Stokes plane: its bands, and its sky if they were solved as one.
Imaged = tuple[list[BandImages], SpectralSky | None]


def image_planes(jobs: Sequence[Job], workers: Workers, disk_cache: DiskCache) -> list[Imaged]:
    if any(len(job.joined.bands) > 1 for job in jobs):
        disk_cache.keep_little()
    imaged = {job: _image_as_one(job, workers, disk_cache) for job in jobs if job.terms != 0}
    if alone := [job for job in jobs if job not in imaged]:
        each = zip(*_image_each_alone(alone, workers, disk_cache), strict=True)
        imaged |= {job: (list(images), None) for job, images in zip(alone, each, strict=True)}
    return [imaged[job] for job in jobs]


def _image_as_one(job: Job, workers: Workers, disk_cache: DiskCache) -> Imaged:
    group = Group(job.joined.sources, job, workers, disk_cache)
    return images_of(group, solve_groups([group], 0)[0], disk_cache)


def _image_each_alone(
    jobs: list[Job], workers: Workers, disk_cache: DiskCache
) -> list[list[BandImages]]:
    """By band, and then by job. On a cluster, several bands go one to a worker."""
    bands = range(len(jobs[0].joined.bands))
    if (width := bands_at_once(len(bands), jobs[0], workers)) > 1:
        return _image_side_by_side(jobs, workers.divided(width), width, disk_cache)
    if workers.local or len(bands) == 1:
        return [
            _cached(_image_alone(band, jobs, workers, disk_cache), disk_cache) for band in bands
        ]
    threads = max(1, workers.threads // max(len(bands), workers.machines))
    one_worker = Workers(threads, workers.memory, threads)
    results = workers.each(
        _image_alone, bands, workers.share(jobs), one_worker, width=workers.threads
    )
    return [
        _cached(images, disk_cache)
        for images in progress.track(results, "Imaging bands", len(bands))
    ]


def _image_side_by_side(
    jobs: list[Job], workers: Workers, width: int, disk_cache: DiskCache
) -> list[list[BandImages]]:
    """A thread cannot be interrupted, so each ends itself at its next report of progress."""
    count, ended = len(jobs[0].joined.bands), threading.Event()

    def listener(*_: object) -> None:
        if ended.is_set():
            raise InterruptedError

    def image(number: int) -> list[BandImages]:
        with progress.listening(listener):
            return _cached(_image_alone(number, jobs, workers), disk_cache)

    with ThreadPoolExecutor(width) as pool:
        try:
            return list(progress.track(pool.map(image, range(count)), "Imaging bands", count))
        finally:
            ended.set()


def _image_alone(
    number: int, jobs: list[Job], workers: Workers, disk_cache: DiskCache | None = None
) -> list[BandImages]:
    bands, groups = {job: job.joined.bands[number] for job in jobs}, dict[Job, Group]()
    trim_heap()
    for job, band in bands.items():
        label = f" band {number}" * (len(job.joined.bands) > 1)
        label += f" Stokes {job.stokes}" * (job.stokes != "I")
        if band.sources:
            like = next(
                (group for group in groups.values() if group.has_coverage_of(band.sources)), None
            )
            groups[job] = Group(band.sources, job, workers, disk_cache or DiskCache(), label, like)
    solved = solve_groups([*groups.values()], number) if jobs[0].solver else []
    solutions = dict(zip(groups, solved, strict=False))
    return [
        groups[job].images(band, solutions.get(job)) if band.sources else _blank(band, job)
        for job, band in bands.items()
    ]


def _cached(planes: list[BandImages], disk_cache: DiskCache) -> list[BandImages]:
    return [images.cached(disk_cache) for images in planes]


def images_of(group: Group, solution: Solution, disk_cache: DiskCache) -> Imaged:
    """From the `solution` of a `group` that holds all the bands."""
    job, bands = group.job, group.job.joined.bands
    if job.terms == 0:
        (band,) = bands
        return [group.images(band, solution).cached(disk_cache)], None
    sky = group.sky(solution)

    def finish(band: ImageBand) -> BandImages:
        if not band.sources:
            return _blank(band, job)
        centre = band.record.frequency
        images = replace(
            group.images(band, solution),
            model=sky.at(centre),
            points=sky.points_at(centre),
            passband=Passband.single(centre),
        ).cached(disk_cache)
        disk_cache.release()
        return images

    finished = threaded_map(finish, bands, group.width)
    return list(progress.track(finished, "Residuals", len(bands))), sky


def sky_model(job: Job, imaged: Imaged) -> SkyModel:
    """The model, as it would be read back from its files."""
    (images, sky), joined = imaged, job.joined

    def as_model(pixels: np.ndarray | None, record: BandRecord) -> BandModel:
        assert pixels is not None
        where = joined.grid.cell, joined.metadata.observation.centre
        return BandModel(Path(), pixels, *where, record.frequency, record.high - record.low)

    bands = map(as_model, (band.model for band in images), joined.metadata.bands)
    powers, whole = range(len(sky.spectrum) if sky else 0), joined.record
    terms = (as_model(sky.coefficient(power, whole.frequency), whole) for power in powers if sky)
    return SkyModel(
        tuple(bands), terms=tuple(terms), outside=outside_of(images), mosaic=joined.mosaic
    )


def _blank(band: ImageBand, job: Job) -> BandImages:
    blank = np.zeros(job.joined.grid.shape, np.float32)
    solved = blank if job.solver else None
    centre = Passband.single(band.record.frequency)
    return BandImages(blank, blank, centre, centre, solved, solved, solved)
