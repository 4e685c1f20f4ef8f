"""Every registered model is tested here by being registered."""

import numpy as np
import pytest
from scipy.sparse.linalg import lsqr

import mrop_plugin
from mrop_plugin.sensing.registry import load_model, model_names
from tests import reference, sets
from tests.sets import difference

IMAGE = {"size": 16, "cell": 40.0}
SIZED = {"measurements": 150}
CASES = {
    name: (name, SIZED if "measurements" in load_model(name).accepts else {})
    for name in model_names()
}
CASES |= {
    "mrop unaveraged": ("mrop", {"measurements": 101, "average": 0}),
    "mrop dense": ("mrop", {"measurements": 333, "modulation": "dense"}),
    "the paper's mrop": (
        "mrop",
        {"projections": 70, "modulations": 66, "modulation": "dense", "average": 0},
    ),
    "the paper's crop": ("crop", {"projections": 3, "normalise_batches": True}),
}


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    """Free of noise, and made from a sky that lies on the pixels."""
    seen = sets.observe(
        antennas=6, times=10, channels=3, noise=0, sources=((16, 16, 2), (22, 8, 1))
    )
    return seen, sets.write(tmp_path_factory.mktemp("tiny") / "tiny.ms", seen)


@pytest.fixture(scope="module", params=CASES)
def archive(request, tiny):
    sensing, options = CASES[request.param]
    out = tiny[1].with_name(f"{request.param}.mrop")
    mrop_plugin.compress(tiny[1], out=out, sensing=sensing, seed=7, **IMAGE, **options)
    return mrop_plugin.open_archive(out)


@pytest.fixture(scope="module")
def image():
    return np.random.default_rng(0).normal(size=(16, 16))


def test_adjoint_passes_the_dot_test(archive, image):
    operator = archive.operator()
    forward = operator.model(image)
    other = np.random.default_rng(1).normal(size=(len(forward), 2)) @ [1, 1j]
    scale = np.linalg.norm(forward) * np.linalg.norm(other)
    assert abs(np.vdot(forward, other).real - np.vdot(image, operator.dirty(other))) < 1e-6 * scale


def test_operator_is_the_dense_matrix_of_the_equations(archive, image):
    matrix, measurements = reference.read(archive.path)
    operator = archive.operator()
    assert difference(operator.model(image), matrix @ image.ravel()) < 1e-5
    assert difference(operator.measurements, measurements) < 1e-6
    dirty, hessian = (matrix.conj().T @ measurements).real, (matrix.conj().T @ matrix).real
    assert difference(operator.dirty().ravel(), dirty) < 1e-5
    assert difference(operator.dirty(2 * measurements).ravel(), 2 * dirty) < 1e-5
    assert difference(operator.hessian(image).ravel(), hessian @ image.ravel()) < 1e-5


def test_fast_gridder_degrids_as_the_direct_sum_does(archive, image):
    exact = archive.operator(gridder=mrop_plugin.DirectGridder(image.shape, archive.cell))
    fast = archive.operator(gridder=mrop_plugin.WGridder(image.shape, archive.cell))
    assert difference(fast.model(image), exact.model(image)) < 5e-5
    assert difference(fast.dirty(), exact.dirty()) < 5e-5


def test_the_true_sky_gives_the_measurements(archive):
    sky, operator = np.zeros((16, 16)), archive.operator()
    sky[8, 8], sky[4, 11] = 2, 1
    # Only BDA smears.
    limit = 1e-2 if archive.sensing == "bda" else 3e-5
    assert difference(operator.model(sky), operator.measurements) < limit


def test_archive_images_alone(archive, tmp_path):
    result = mrop_plugin.image(archive.path, out=tmp_path / "sky")
    assert result.flux_jy == pytest.approx(3, rel=0.05)
    assert np.unravel_index(result.image.argmax(), (16, 16)) == (8, 8)


def test_paper_operator_needs_nothing_but_the_observation(tiny, tmp_path):
    """z = MDWv from the set's own visibilities, with no use of the archive's coverage."""
    (seen, ms), out = tiny, tmp_path / "x.mrop"
    settings = {"projections": 5, "modulations": 4, "modulation": "dense", "average": 0}
    mrop_plugin.compress(ms, out=out, sensing="mrop", weighting="natural", **IMAGE, **settings)
    weights = np.where(seen.flag, 0, seen.weight)
    values = (np.sqrt(weights / weights.sum()) * seen.data).reshape(-1, 1)
    moments = np.unique(seen.time, return_inverse=True)[1]
    windows = [
        (i, j, 3 * t + c)
        for i, j, t in zip(seen.antenna1, seen.antenna2, moments, strict=True)
        for c in range(3)
    ]
    expected = reference.sense(
        "mrop", {**settings, "measurements": 20}, 0, 0, seen.names, windows, values
    )
    assert difference(sets.measurements(out), expected.ravel()) < 1e-5


def test_lsqr_images_through_the_linear_operator(small_archive):
    operator = mrop_plugin.open_archive(small_archive).operator()
    linear = operator.linear_operator()
    solution = lsqr(linear, operator.real_measurements, iter_lim=15)[0].reshape(32, 32)
    assert np.unravel_index(solution.argmax(), solution.shape) == (16, 16)
    assert np.abs(operator.residual(solution)).max() < 0.01 * operator.dirty().max()


@pytest.mark.parametrize("gridder", [mrop_plugin.WGridder, mrop_plugin.DirectGridder])
def test_usara_runs_on_any_gridder(gridder):
    seen = sets.observe(10, 12, 1, interval=2400, noise=0.01, sources=((16, 16, 2), (22, 8, 1)))
    solution = mrop_plugin.reconstruct(
        gridder((16, 16), 40 * sets.ARCSEC),
        seen.uvw,
        seen.frequencies,
        np.where(seen.flag, np.nan, seen.data),
        noise=0.01,
    )
    fluxes = solution.model[7:10, 7:10].sum(), solution.model[3:6, 10:13].sum()
    assert fluxes == pytest.approx((2, 1), rel=0.05)
