"""From the planes back to correlations: `predict`, `export` and `simulate`."""

import shutil

import numpy as np
import pytest
from casacore import tables

import mrop_plugin
from mrop_plugin import DataError, OptionError
from tests import sets
from tests.polarisation.polarised import CIRCULAR, LINEAR, correlations, observe
from tests.sets import IMAGE, difference


def columns(path, *names):
    with tables.table(str(path), ack=False) as rows:
        return [rows.getcol(name) for name in names]


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    ms = observe(noise=1e-3).write(folder / "a.ms")
    return mrop_plugin.image(
        ms, out=folder / "a", stokes="IQUV", bands=2, terms=2, **IMAGE
    ), folder / "a"


@pytest.mark.parametrize("feed", [LINEAR, CIRCULAR])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 0, 2, 1), (0, 3)])
def test_predict_writes_every_correlation(feed, order, prefix, tmp_path):
    truth = observe(feed, noise=0)
    done = mrop_plugin.predict(truth.write(tmp_path / "a.ms", order), model=prefix[1])
    assert (done.stokes, done.terms, len(done.models)) == ("IQUV", 2, 8)
    assert difference(columns(done.path, "MODEL_DATA")[0], truth.data[..., order]) < 2e-3
    unseen = "U and V" if feed == LINEAR else "Q and U"
    said = f"{done.path} has no correlation that holds Stokes {unseen}."
    assert done.warnings == (said,) * (len(order) == 2)


def test_predict_takes_the_files_of_some_planes(prefix, tmp_path):
    truth, files = observe(CIRCULAR, noise=0), sorted(prefix[1].parent.glob("a-*-[UV]-model.fits"))
    done = mrop_plugin.predict(truth.write(tmp_path / "a.ms"), model=files)
    expected = correlations({plane: truth.planes[plane] for plane in "UV"}, CIRCULAR)
    assert len(done.models) == 4 and "no Stokes I" in done.warnings[0]
    assert difference(columns(done.path, "MODEL_DATA")[0], expected) < 5e-3
    with pytest.raises(DataError, match="a Stokes U and V model is zero"):
        mrop_plugin.predict(observe().write(tmp_path / "b.ms", (0, 3)), model=files)


def test_a_prefix_with_an_unlettered_model_means_that_one(prefix, tmp_path):
    for plane, name in (("I", "x"), ("Q", "x-Q")):
        shutil.copy(prefix[0].planes[plane].paths["model"], tmp_path / f"{name}-model.fits")
    done = mrop_plugin.predict(observe().write(tmp_path / "a.ms"), model=tmp_path / "x")
    assert done.stokes == "I" and any("x-Q-model.fits and its like" in w for w in done.warnings)


@pytest.mark.parametrize("feeds", ["linear", "circular"])
def test_predict_agrees_with_wsclean(feeds, wsclean, tmp_path):
    sky = {"array": "vla-d", "size": 64, "cell": 10, "sources": 5, "integrations": 20}
    ms = mrop_plugin.simulate(
        out=tmp_path / "a.ms", polarised=True, feeds=feeds, channels=2, **sky
    ).path
    shared = "-pol", "IQUV", "-channels-out", 2, "-use-wgridder", "-no-small-inversion"
    shared += "-name", tmp_path / "w", "-temp-dir", tmp_path, "-wgridder-accuracy", 1e-6
    wsclean("-size", 64, 64, "-scale", "10asec", "-niter", 100, *shared, ms)
    wsclean("-predict", *shared, ms)
    mrop_plugin.predict(ms, model=tmp_path / "w", column="OURS")
    ours, theirs = columns(ms, "OURS", "MODEL_DATA")
    for hand in range(4):
        assert difference(ours[..., hand], theirs[..., hand]) < 1e-4


@pytest.mark.parametrize("feed", [LINEAR, CIRCULAR])
@pytest.mark.parametrize("sensing", ["classical", "averaged", "mrop"])
def test_an_export_has_four_correlations_with_their_flags(feed, sensing, tmp_path):
    truth = observe(feed, noise=0.01, flagged=0).uneven()
    options = {"stokes": "IQUV", "sensing": sensing, "bands": 2, **IMAGE}
    archive = mrop_plugin.compress(
        truth.write(tmp_path / "a.ms"), out=tmp_path / "a.mrop", **options
    )
    mrop_plugin.image(archive.path, out=tmp_path / "a")
    done = mrop_plugin.export(archive.path, out=tmp_path / "b.ms", model=tmp_path / "a")
    assert done.stokes == "IQUV"
    assert columns(done.path / "POLARIZATION", "CORR_TYPE")[0].tolist() == [list(feed)]
    *keys, data, flag, weight = columns(
        done.path, "ANTENNA2", "ANTENNA1", "TIME", "DATA", "FLAG", "WEIGHT_SPECTRUM"
    )
    data, flag, weight = (own[np.lexsort(keys)] for own in (data, flag, weight))
    for pair in ([0, 3], [1, 2]):
        either = truth.flag[..., pair].any(axis=-1, keepdims=True)
        assert (flag[..., pair] == either).all()
        least = truth.weight[..., pair].min(axis=-1, keepdims=True) * ~either
        assert difference(weight[..., pair], least) < 1e-6
    assert np.std((data - correlations(truth.planes, feed))[~flag]) < 0.015


@pytest.mark.parametrize(
    ("stokes", "zero"), [("IV", "Q and U"), ("IQU", "V"), ("QU", "I and V"), ("V", "I, Q and U")]
)
def test_an_export_of_some_planes_says_what_it_lacks(stokes, zero, tmp_path):
    truth = observe(CIRCULAR, noise=0)
    options = {"stokes": stokes, "sensing": "classical", **IMAGE}
    archive = mrop_plugin.compress(truth.write(tmp_path / "a.ms"), out=tmp_path / "a", **options)
    done = mrop_plugin.export(archive.path, out=tmp_path / "b.ms")
    assert done.correlations == ("RR", "RL", "LR", "LL")
    assert f"does not keep Stokes {zero}, which the set holds as zero" in str(done.warnings)
    options = {"stokes": stokes, "weighting": "natural", "dirty_only": True, **IMAGE}
    for plane, own in mrop_plugin.image(done.path, out=tmp_path / "b", **options).planes.items():
        assert difference(own.dirty, truth.dirty(plane)) < 1e-4


def test_an_export_warns_of_the_planes_that_its_model_lacks(prefix, tmp_path):
    ms = observe(interval=120.0).write(tmp_path / "a.ms")
    archive = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", stokes="IQU", **IMAGE).path
    models = {p: [band.paths["model"] for band in own.bands] for p, own in prefix[0].planes.items()}
    done = mrop_plugin.export(archive, out=tmp_path / "b.ms", model=models["I"])
    assert any(text.startswith("Stokes Q and U: With no --model") for text in done.warnings)
    with pytest.raises(DataError, match="none of the Stokes planes"):
        mrop_plugin.export(archive, out=tmp_path / "c.ms", model=models["V"])


@pytest.mark.parametrize(("feeds", "feed"), [("linear", LINEAR), ("circular", CIRCULAR)])
def test_a_simulation_holds_the_polarised_sky_that_it_reports(feeds, feed, tmp_path):
    sky = {"array": "vla-d", "size": 16, "cell": 10, "sources": 4, "integrations": 3, "noise": 0}
    sky |= {"channels": 2, "channel_width": 1e8, "rotation_measure": 30, "feeds": feeds}
    made = mrop_plugin.simulate(out=tmp_path / "a.ms", polarised=True, **sky)
    uvw, data = columns(made.path, "UVW", "DATA")
    y, x = np.indices((16, 16)).reshape(2, -1)
    x, y = np.r_[x, [own.x for own in made.sources]], np.r_[y, [own.y for own in made.sources]]
    seen, linear = sets.replace(sets.observe(), uvw=uvw, frequencies=np.array([1.35e9, 1.45e9])), []
    for channel, frequency in enumerate(seen.frequencies):
        skies = {plane: made.sky_at(frequency, stokes=plane) for plane in "IQUV"}
        fringes = seen.fringes(x, y, 16, 10)[:, channel]
        planes = {p: fringes @ np.r_[image.ravel(), points] for p, (image, points) in skies.items()}
        assert difference(data[:, channel], correlations(planes, feed)) < 1e-5
        linear.append(skies["Q"][1] + 1j * skies["U"][1])
    turns = np.angle(linear[1] / linear[0]) / 2 / np.diff((sets.C / seen.frequencies) ** 2)
    assert turns == pytest.approx([own.rotation_measure for own in made.sources])
    assert 5 < abs(turns).max() < 30


def test_a_rotation_measure_needs_a_polarised_sky(tmp_path):
    with pytest.raises(OptionError, match="add --polarised"):
        mrop_plugin.simulate(out=tmp_path / "a.ms", rotation_measure=10)
