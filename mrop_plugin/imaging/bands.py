"""From the bands to their images: each solved alone, or all as one sky with a spectrum."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from mrop_plugin import progress
from mrop_plugin.execution.threads import threaded_map
from mrop_plugin.execution.workers import Workers
from mrop_plugin.imaging.group import Group, bands_at_once
from mrop_plugin.imaging.job import BandImages, Job
from mrop_plugin.imaging.joining import ImageBand
from mrop_plugin.imaging.sky import SpectralSky
from mrop_plugin.shelf import Shelf, trim_heap
from mrop_plugin.spectrum import Passband
from mrop_plugin.usara import Solution


def image_bands(
    job: Job, workers: Workers, shelf: Shelf
) -> tuple[list[BandImages], SpectralSky | None]:
    """On a cluster, bands that are solved alone go one to a worker; else the chunks are spread."""
    bands = range(len(job.joined.bands))
    if job.terms != 0:
        group = Group(job.joined.sources, job, workers, shelf)
        return images_of(group, group.solve(0), job, shelf)
    if len(bands) > 1:
        shelf.keep_little()
    if (width := bands_at_once(len(bands), job, workers)) > 1:
        return _image_side_by_side(job, workers.divided(width), width, shelf), None
    if workers.local or len(bands) == 1:
        return [_image_alone(band, job, workers, shelf).shelved(shelf) for band in bands], None
    threads = max(1, workers.threads // max(len(bands), workers.machines))
    own = Workers(threads, workers.memory, threads)
    results = workers.each(_image_alone, bands, workers.share(job), own, width=workers.threads)
    tracked = progress.track(results, "Imaging bands", len(bands))
    return [images.shelved(shelf) for images in tracked], None


def _image_side_by_side(job: Job, workers: Workers, width: int, shelf: Shelf) -> list[BandImages]:
    """A thread cannot be interrupted, so each ends itself at its next report of progress."""
    count, ended = len(job.joined.bands), threading.Event()

    def listener(*_: object) -> None:
        if ended.is_set():
            raise InterruptedError

    def image(number: int) -> BandImages:
        with progress.listening(listener):
            return _image_alone(number, job, workers).shelved(shelf)

    with ThreadPoolExecutor(width) as pool:
        try:
            return list(progress.track(pool.map(image, range(count)), "Imaging bands", count))
        finally:
            ended.set()


def _image_alone(number: int, job: Job, workers: Workers, shelf: Shelf | None = None) -> BandImages:
    band, label = job.joined.bands[number], f" band {number}" * (len(job.joined.bands) > 1)
    if not band.sources:
        return _blank(band, job)
    trim_heap()
    group = Group(band.sources, job, workers, shelf or Shelf(), label)
    return group.images(band, group.solve(number) if job.solver else None)


def images_of(
    group: Group, solution: Solution, job: Job, shelf: Shelf
) -> tuple[list[BandImages], SpectralSky | None]:
    """From the `solution` of a `group` that holds all the bands."""
    bands = job.joined.bands
    if job.terms == 0:
        (band,) = bands
        return [group.images(band, solution).shelved(shelf)], None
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
        ).shelved(shelf)
        shelf.release()
        return images

    finished = threaded_map(finish, bands, group.width)
    return list(progress.track(finished, "Residuals", len(bands))), sky


def _blank(band: ImageBand, job: Job) -> BandImages:
    blank = np.zeros(job.joined.grid.shape, np.float32)
    solved = blank if job.solver else None
    return BandImages(blank, blank, Passband.single(band.record.frequency), solved, solved, solved)
