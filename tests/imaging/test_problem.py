"""Bands as bands of one problem: on any grid, stacked, and as precise as their range needs."""

from dataclasses import replace

import numpy as np
import pytest

import mrop_plugin
from mrop_plugin.archive.contents import read_contents
from mrop_plugin.core.geometry import Geometry
from mrop_plugin.core.spectrum import Passband
from mrop_plugin.imaging import archive_band
from mrop_plugin.imaging.archive_band import ArchiveBand
from mrop_plugin.imaging.equations import JointBands
from mrop_plugin.operators.band import band_operator
from mrop_plugin.operators.opening import open_band
from mrop_plugin.operators.uv_points import Patch
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.start import local_workers
from mrop_plugin.solvers.team import ALONE
from mrop_plugin.usara import SolverSettings
from tests import sets
from tests.imaging import wide
from tests.sets import ARCSEC, difference

WORKERS = local_workers(1, "1GB")
GRID = Geometry(sets.SIZE, sets.CELL * ARCSEC)


def band_of(seen, path, **options):
    ms = sets.write(path.with_suffix(".ms"), seen)
    mrop_plugin.compress(ms, out=path, weighting="natural", **sets.IMAGE, **options)
    return open_band(read_contents(path), 0, WORKERS)


@pytest.mark.parametrize(("size", "cell"), [(48, 10.0), (20, 25.0)])
def test_an_archive_gives_the_dirty_image_on_another_grid(size, cell, observed, tmp_path):
    band = band_of(observed, tmp_path / "x.mrop", sensing="classical")
    gridded = ArchiveBand(band, Geometry(size, cell * ARCSEC), WORKERS, DiskCache())
    assert difference(gridded.dirty, observed.dirty(size, cell)) < 1e-4


@pytest.mark.parametrize("sensing", ["averaged", "mrop"])
def test_windows_and_weights_stay_the_archives_on_a_finer_and_wider_grid(sensing, tmp_path):
    """The last source is outside the archive's image, where nodes chosen for that would fail."""
    sources = (*sets.SOURCES, (-14, 45, 1.0))
    seen = sets.observe(5, 300, 24, interval=20, width=2e6, noise=0, sources=sources)
    band, grid = band_of(seen, tmp_path / "x.mrop", sensing=sensing), Geometry(128, GRID.cell / 2)
    sky = np.zeros(grid.shape)
    for x, y, flux in sources:
        sky[64 + 2 * (y - 16), 64 + 2 * (x - 16)] = flux
    gridder = mrop_plugin.WGridder(grid.shape, grid.cell)
    operator = band_operator(band, grid, WORKERS, gridder.accuracy)
    assert (
        difference(operator.forward(Patch({0: gridder}), sky[None]), operator.measurements()) < 5e-5
    )


def test_two_archives_stack_to_the_problem_of_all_their_data(tmp_path):
    seen = sets.observe(times=60, interval=480.0)
    early = seen.time < np.quantile(seen.time, 0.3)
    parts = {"early": seen.rows(early), "late": seen.rows(~early), "all": seen}
    bands = [band_of(own, tmp_path / f"{n}.mrop", sensing="classical") for n, own in parts.items()]
    *nights, whole = (ArchiveBand(band, GRID, WORKERS, DiskCache()) for band in bands)
    shares = [band.record.weight / bands[2].record.weight for band in bands[:2]]
    stacked, expected = (
        JointBands(nights, shares, DiskCache()),
        JointBands([whole], [1], DiskCache()),
    )

    assert difference(stacked.dirty()[0], seen.dirty()) < 1e-4
    sky = np.random.default_rng(0).random((1, *GRID.shape))
    assert difference(*(own.hessian(sky, 1e3) for own in (stacked, expected))) < 1e-3
    # Each archive has measured the noise for itself.
    truth = 0.05 / np.sqrt(2 * seen.weight[~seen.flag].sum())
    assert stacked.image_noise == pytest.approx(truth, rel=0.15)
    model = stacked.solve(SolverSettings()).model[0]
    for x, y, flux in sets.SOURCES:
        assert model[y - 2 : y + 3, x - 2 : x + 3].sum() == pytest.approx(flux, rel=0.01)


@pytest.mark.parametrize(("bands", "psf_error"), [(1, 1e-3), (8, 0.03)])
def test_the_hessian_of_terms_and_its_psfs_are_the_direct_sums(bands, psf_error, tmp_path):
    """Eight narrow bands make their PSFs from straight lines, and one wide band exactly."""
    seen, size = wide.observe(antennas=8, times=10, channels=32, noise=0.01), 16
    seen = replace(seen, uvw=seen.uvw * (1, 1, 0))
    options = {"size": size, "cell": wide.CELL, "weighting": "natural", "sensing": "classical"}
    ms = sets.write(tmp_path / "x.ms", seen)
    contents = read_contents(
        mrop_plugin.compress(ms, out=tmp_path / "x.mrop", bands=bands, **options).path
    )
    grid, records = contents.metadata.geometry, contents.metadata.bands
    whole = Passband.of([seen.frequencies], [np.ones(32)]).polynomials(3)
    gridded = [
        ArchiveBand(open_band(contents, n, WORKERS), grid, WORKERS, DiskCache(), whole)
        for n in range(bands)
    ]
    total = sum(record.weight for record in records)
    problem = JointBands(gridded, [record.weight / total for record in records], DiskCache(), 3)

    weights = np.where(seen.flag, 0, seen.weight) / seen.weight[~seen.flag].sum()
    colours, fourier = problem.spectrum.at(seen.frequencies), seen.matrix(size, wide.CELL)
    assert (colours * weights.sum(axis=0)) @ colours.T == pytest.approx(np.eye(3), abs=1e-6)
    sky = (
        np.random.default_rng(0).normal(size=(3, size, size))
        * np.array([1, 0.3, 0.1])[:, None, None]
    )
    values = np.einsum("rcp,tc,tp->rc", fourier, colours, sky.reshape(3, -1))
    expected = np.einsum("rcp,tc,rc->tp", fourier.conj(), colours, weights * values).real
    expected = expected.reshape(sky.shape)
    assert difference(problem.hessian(sky, 1.0), expected) < (1e-4 if bands == 1 else 5e-3)
    assert difference(problem._convolution(grid.shape, ALONE)(sky), expected) < psf_error


def test_a_high_dynamic_range_is_gridded_in_double_precision(tmp_path, monkeypatch):
    """The channels are narrow, so that so faint a noise can be measured between them."""
    seen = sets.observe(10, 12, 12, interval=2400.0, width=1e3, noise=1e-4, sources=[(22, 9, 10.0)])
    band = band_of(seen, tmp_path / "x.mrop", sensing="classical")
    noise = 1e-4 / np.sqrt(2 * seen.weight[~seen.flag].sum())

    def errors():
        """Of the dirty image and of the solver's Hessian, in units of the noise."""
        problem, sky = (
            JointBands([ArchiveBand(band, GRID, WORKERS, DiskCache())], [1], DiskCache()),
            np.zeros((1, *GRID.shape)),
        )
        sky[0, 9, 22] = 10
        residual = problem.dirty() - problem.hessian(sky, 10)
        return np.std(problem.dirty() - seen.dirty()) / noise, np.std(residual) / noise

    dirty_error, residual = errors()
    assert dirty_error < 0.2 and residual < 1.3
    result = mrop_plugin.image(band.contents.path, out=tmp_path / "x", threads=1)
    assert result.converged and result.flux_jy == pytest.approx(10, rel=1e-4)

    monkeypatch.setattr(archive_band, "_SINGLE_PRECISION_RANGE", np.inf)
    assert errors()[0] > 1


@pytest.mark.parametrize("shrunk", [1, 10, 50])
@pytest.mark.parametrize("times", [1, 40])
def test_leaving_out_the_w_term_errs_by_no_more_than_the_slack(shrunk, times, tmp_path):
    """Shorter baselines with larger pixels make the same image with a stronger w-term."""
    seen, cell = sets.observe(12, times, interval=600.0), sets.CELL * shrunk
    ms = sets.write(tmp_path / "x.ms", replace(seen, uvw=seen.uvw / shrunk))
    mrop_plugin.compress(ms, out=tmp_path / "x.mrop", size=32, cell=cell)
    band = open_band(read_contents(tmp_path / "x.mrop"), 0, WORKERS)
    problem = JointBands(
        [ArchiveBand(band, Geometry(32, cell * ARCSEC), WORKERS, DiskCache())], [1], DiskCache()
    )
    sky = np.zeros((1, 32, 32))
    sky[0, 1, 2] = 1
    exact, slacks = problem.hessian(sky, 1), 2.0 ** np.arange(-12, 1)
    errors = np.array([difference(problem.hessian(sky, 1, slack), exact) for slack in slacks])
    assert (errors < slacks).all() and errors[-1] > 1e-5
