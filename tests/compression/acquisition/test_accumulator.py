import errno
import gc
import tracemalloc

import numpy as np
import pytest

from mrop_plugin import DataError, OptionError, OutputError, compress, info, open_archive
from mrop_plugin.archive.container import Writer
from mrop_plugin.core.units import ARCSEC, LIGHT_SPEED
from mrop_plugin.io.ms.create import Rows, create_set
from mrop_plugin.simulation.observation import SimulatedTrack

ONES = np.ones((9, 9))


def hermitian(rng, *leading):
    shape = (*leading, 9, 9)
    upper = np.triu(rng.standard_normal(shape) + 1j * rng.standard_normal(shape), 1) / 2**0.5
    return upper + upper.conj().swapaxes(-1, -2)


def point_source(uvw, frequency):
    """1 Jy at pixel [20, 9]."""
    east, north = 7 * 12 * ARCSEC, 4 * 12 * ARCSEC
    direction = [east, north, np.sqrt(1 - east**2 - north**2) - 1]
    phasors = np.exp(2j * np.pi * (uvw @ direction) * frequency / LIGHT_SPEED)
    return np.outer(phasors, phasors.conj())


@pytest.mark.parametrize(
    ("options", "rough"),
    [
        ({"weighting": "natural", "cell": "30arcsec", "projections": 8, "modulations": 5}, True),
        ({"weighting": "natural", "modulation": "dense", "measurements": 203, "seed": 7}, True),
        ({"weighting": "uniform", "weight_grid": 2, "measurements": 500}, False),
        ({"weighting": "briggs", "robust": -0.5, "cell": "30arcsec"}, False),
    ],
)
def test_measurements_are_those_of_compress(telescope, options, rough):
    rng, (times, track) = np.random.default_rng(0), telescope.track(270)
    frequencies, shape = np.array([1.4e9, 1.45e9]), (270, 2, 9, 9)
    matrices, weights, flags = hermitian(rng, 270, 2), np.ones(shape), np.zeros(shape, bool)
    if rough:
        weights = np.abs(hermitian(rng, 270, 2)).astype(np.float32)
        flags = np.abs(hermitian(rng, 270, 2)) > 1.3
        flags[0] = flags[5, 0] = flags[9, 1] = flags[256] = True
        flags[20:40, 0, 3] = flags[20:40, 0, :, 3] = True
        matrices[flags] = np.nan

    first, second = telescope.array.baselines
    data, flagged, weighted = (
        array[:, :, first, second].swapaxes(1, 2).reshape(-1, 2)
        for array in (matrices, flags, weights)
    )
    uvw = (track[:, first] - track[:, second]).reshape(-1, 3)
    pairs = np.tile(first, 270), np.tile(second, 270)
    rows = Rows(times.repeat(36), *pairs, uvw, np.stack([data, data], -1), flagged, weighted)
    observation = SimulatedTrack(telescope.array, telescope.centre, times, 100.0, frequencies, 1e6)
    create_set(telescope.folder / "x.ms", observation.header("field"), [rows], spectra=1)
    options = {"size": 32, "cell": "12arcsec", "projections": None, "modulations": None} | options
    out, options = telescope.folder / "set.mrop", options | {"quantise": 0}
    expected = compress(telescope.folder / "x.ms", out=out, sensing="mrop", average=0, **options)

    if rough:
        options["modulations"] = expected.bands[0].modulations
    plan = None if rough else track
    with telescope.accumulator(frequencies=frequencies, planned_uvw=plan, **options) as accumulator:
        for t, c in np.ndindex(270, 2):
            given = {"channel": c, "weights": weights[t, c], "flags": flags[t, c]}
            accumulator.add_visibilities(times[t], track[t], matrices[t, c], **given)
    found = accumulator.finish()
    assert telescope.difference("x.mrop", "set.mrop") < 1e-6
    assert (found.visibilities, found.beyond_grid) == (expected.visibilities, expected.beyond_grid)
    assert bool(found.beyond_grid) == (options["cell"] == "30arcsec")
    assert found.noise_factor == pytest.approx(expected.noise_factor)
    assert found.phase_centre == expected.phase_centre
    assert telescope.noise() == pytest.approx(telescope.noise("set.mrop"), rel=0.02)


def test_a_track_that_leaves_its_plan_still_fits_the_archives_operator(telescope):
    rng, (times, track) = np.random.default_rng(1), telescope.track(30)
    frequencies = [1.3e9, 1.4e9]
    options = {"frequencies": frequencies, "weighting": "uniform", "planned_uvw": track[:2]}
    with telescope.accumulator(**options) as accumulator:
        for time, uvw in zip(times, track, strict=True):
            for channel, frequency in enumerate(frequencies):
                given = {"weights": rng.uniform(1, 9, 9), "flags": rng.random(9) < 0.3}
                matrix = point_source(uvw, frequency)
                accumulator.add_visibilities(time, uvw, matrix, channel=channel, **given)
    assert any("planned_uvw" in warning for warning in accumulator.finish().warnings)
    operator = open_archive(telescope.folder / "x.mrop").operator(threads=1)
    predicted = operator.model((telescope.sky == 2).astype(float))
    assert np.linalg.norm(predicted - operator.measurements) < 2e-4 * np.linalg.norm(predicted)


@pytest.mark.parametrize("every", [1, 4])
def test_noise_is_measured_whatever_the_mix_of_routes(telescope, every):
    rng, (times, track) = np.random.default_rng(2), telescope.track(200)
    with telescope.accumulator() as accumulator:
        for number, (time, uvw) in enumerate(zip(times, track, strict=True)):
            if number % every == 3:
                voltages = telescope.voltages(uvw, rng, samples=100, sefd=0)
                accumulator.add_voltages(time, uvw, voltages, weights=np.full(9, 2))
            else:
                matrix = 50 + 0.3 * hermitian(rng)
                accumulator.add_visibilities(time, uvw, matrix, weights=4 * ONES)
    assert telescope.noise() == pytest.approx(0.6, rel=0.05)


def test_what_is_lost_or_unknown_is_told(telescope):
    (time,), (uvw,) = telescope.track(1)
    matrix = ONES.copy()
    matrix[2, 5] = np.nan
    with telescope.accumulator(cell="30arcsec") as accumulator:
        accumulator.add_visibilities(time, uvw, matrix)
    told = " ".join(info(telescope.folder / "x.mrop").warnings)
    for loss in ("1 unflagged", "beyond the image's uv grid", "Only 1 batches", "the noise, so"):
        assert loss in told

    with telescope.accumulator(noise=0.25, overwrite=True) as accumulator:
        accumulator.add_voltages(time, uvw, matrix.astype(complex))
    assert (telescope.noise(), accumulator.finish().not_finite) == (0.25, 8)


def test_memory_does_not_grow_with_batches(telescope):
    times, track = telescope.track(2624)
    held = []
    with telescope.accumulator() as accumulator:
        for number, (time, uvw) in enumerate(zip(times, track, strict=True)):
            if number == 300:
                tracemalloc.start()
            if number in (560, 1584, 2608):
                gc.collect()
                held.append(tracemalloc.get_traced_memory()[0])
            accumulator.add_visibilities(time, uvw, ONES)
        tracemalloc.stop()
    # Only the list of blocks on disk grows. These batches' visibilities would take 295 kB.
    # A leak would show in both stretches; Python resizing a table of its own shows in one.
    assert np.diff(held).min() < 15_000


REFUSED = [
    ({"time": np.nan}, "`time`"),
    ({"time": "noon"}, "`time`"),
    ({"time": 0.0}, "does not come after"),
    ({"channel": 0}, "does not come after"),
    ({"channel": 2}, "`channel`"),
    ({"uvw": np.zeros((36, 3))}, "`uvw` has shape"),
    ({"uvw": np.full((9, 3), np.nan)}, "`uvw` is not finite"),
    ({"uvw": np.zeros((9, 3))}, "differs between the channels"),
    ({"visibilities": np.triu(ONES)}, "not Hermitian"),
    ({"visibilities": 1j * ONES}, "not Hermitian"),
    ({"visibilities": 1e300 * ONES}, "overflow"),
    ({"visibilities": np.ma.masked_equal(np.eye(9), 0)}, "masked"),
    ({"visibilities": [[1, 2], [3]]}, "not an array"),
    ({"weights": -ONES}, "negative"),
    ({"weights": np.triu(ONES)}, "not symmetric"),
    ({"flags": [3, 4]}, "`flags` has shape"),
    ({"voltages": ONES}, "are real"),
    ({"voltages": np.zeros((9, 0), complex)}, "`voltages` has shape"),
    ({"voltages": 1e20j * ONES}, "overflow"),
]


def test_a_refused_batch_changes_nothing(telescope):
    (time,), (uvw,) = telescope.track(1)
    for name, refused in (("clean.mrop", []), ("tried.mrop", REFUSED)):
        with telescope.accumulator(name, frequencies=[1.4e9, 1.5e9]) as accumulator:
            accumulator.add_visibilities(time, uvw, ONES)
            for change, message in refused:
                given = {"time": time, "uvw": uvw, "channel": 1} | change
                with pytest.raises(DataError, match=message):
                    if "voltages" in given:
                        accumulator.add_voltages(**given)
                    else:
                        accumulator.add_visibilities(**{"visibilities": ONES} | given)
            accumulator.add_visibilities(time, uvw, 2 * ONES, channel=1)
    clean, tried = (telescope.folder / name for name in ("clean.mrop", "tried.mrop"))
    assert clean.read_bytes() == tried.read_bytes()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"antennas": 9}, "antennas"),
        ({"antennas": ["a", "b", "a"]}, "'a' twice"),
        ({"frequencies": [2e9, 1e9]}, "rising"),
        ({"frequencies": 1.4}, "in Hz"),
        ({"phase_centre": (10, 100)}, "declination"),
        ({"phase_centre": 10}, "phase_centre"),
        ({"cell": None}, "cell"),
        ({"weighting": None}, "weighting needs a value"),
        ({"size": 33}, "even"),
        ({"measurements": 41}, "measurements"),
        ({"modulation": "thin"}, "modulation"),
        ({"weighting": "uniform"}, "planned_uvw"),
        ({"weighting": "briggs", "planned_uvw": np.zeros((9, 3))}, "planned_uvw"),
        ({"weighting": "briggs", "planned_uvw": 1e6 * np.arange(27).reshape(1, 9, 3)}, "beyond"),
        ({"rank": 0}, "rank"),
        ({"noise": -1}, "noise"),
    ],
)
def test_bad_options_are_refused_before_any_file_is_made(telescope, change, message):
    with pytest.raises(OptionError, match=message):
        telescope.accumulator(**change)
    assert not any(telescope.folder.iterdir())


def test_an_unfinished_accumulator_leaves_no_file(telescope):
    (time,), (uvw,) = telescope.track(1)
    with pytest.raises(KeyboardInterrupt), telescope.accumulator() as accumulator:
        accumulator.add_visibilities(time, uvw, ONES)
        raise KeyboardInterrupt
    with pytest.raises(OutputError, match="abandoned"):
        accumulator.finish()
    with pytest.raises(DataError, match="nothing to put"), telescope.accumulator() as accumulator:
        accumulator.add_visibilities(time, uvw, ONES, flags=np.ones(9, bool))
    telescope.accumulator().add_visibilities(time, uvw, ONES)
    gc.collect()
    assert not any(telescope.folder.iterdir())


def test_a_full_disk_leaves_no_file(telescope, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    (time,), (uvw,) = telescope.track(1)
    accumulator = telescope.accumulator()
    accumulator.add_visibilities(time, uvw, ONES)
    monkeypatch.setattr(Writer, "add", full)
    with pytest.raises(OutputError, match="No space left"):
        accumulator.finish()
    assert not any(telescope.folder.iterdir())


def test_a_file_in_the_way_is_kept_and_so_are_the_data(telescope):
    (time,), (uvw,) = telescope.track(1)
    accumulator, path = telescope.accumulator(), telescope.folder / "x.mrop"
    accumulator.add_visibilities(time, uvw, ONES)
    path.write_text("precious")
    for attempt in (telescope.accumulator, accumulator.finish):
        with pytest.raises(OutputError, match="exists"):
            attempt()
    assert path.read_text() == "precious"
    path.unlink()
    assert accumulator.finish().visibilities == 36
    assert list(telescope.folder.iterdir()) == [path]
    with pytest.raises(OutputError, match="has finished"):
        accumulator.add_visibilities(time + 1, uvw, ONES)


@pytest.mark.parametrize("route", ["voltages", "visibilities"])
def test_measurements_are_rounded_to_their_noise_unless_told(route, telescope):
    times, track = telescope.track(200)
    made = {}
    for name, quantise in (("exact.mrop", 0), ("x.mrop", None)):
        rng = np.random.default_rng(0)
        with telescope.accumulator(name, quantise=quantise, projections=40, modulations=50) as own:
            for time, uvw in zip(times, track, strict=True):
                voltages = telescope.voltages(uvw, rng, sefd=50.0)
                if route == "voltages":
                    own.add_voltages(time, uvw, voltages)
                else:
                    own.add_visibilities(time, uvw, voltages @ voltages.conj().T / 64)
        made[name] = own.finish()
    exact, rounded = made.values()
    assert rounded.quantise == 0.5 and rounded.measurement_bytes < exact.measurement_bytes / 6
    assert exact.noise_factor < rounded.noise_factor < 1.011 * exact.noise_factor
    assert 0.1 < telescope.difference("x.mrop", "exact.mrop") < 0.5 / 12**0.5 * 1.05
