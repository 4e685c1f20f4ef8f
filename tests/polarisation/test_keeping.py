"""`compress --stokes`: forming the planes, and what the archive holds of them."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import mrop_plugin
from mrop_plugin import ArchiveError, DataError, OptionError
from mrop_plugin.archive.container import checksum
from tests import reference, sets
from tests.polarisation.polarised import CIRCULAR, LINEAR, observe
from tests.sets import IMAGE, difference

NATURAL = {"weighting": "natural", **IMAGE}


@pytest.fixture(scope="module")
def even(tmp_path_factory):
    return observe().write(tmp_path_factory.mktemp("even") / "even.ms")


def dirties(inputs, folder, **options):
    found = mrop_plugin.image(inputs, out=folder / "dirty", dirty_only=True, **options)
    return {plane: own.dirty for plane, own in found.planes.items()}


@pytest.mark.parametrize("feed", [LINEAR, CIRCULAR])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 3, 1, 2), (2, 3, 0, 1)])
def test_each_plane_has_its_own_hands_flags_and_weights(feed, order, tmp_path):
    truth = observe(feed, noise=0).uneven()
    found = dirties(truth.write(tmp_path / "a.ms", order), tmp_path, stokes="IQUV", **NATURAL)
    for plane in "IQUV":
        assert difference(found[plane], truth.dirty(plane)) < 2e-5


@pytest.mark.parametrize("feed", [LINEAR, CIRCULAR])
def test_a_baseline_stored_the_other_way_round_swaps_its_cross_hands(feed, tmp_path):
    truth = observe(feed, noise=0)
    which = np.random.default_rng(0).random(len(truth.data)) < 0.5
    data = np.where(which[:, None, None], truth.data[..., [0, 2, 1, 3]].conj(), truth.data)
    ms = replace(truth, seen=truth.seen.flipped(which), data=data).write(tmp_path / "a.ms")
    for plane, found in dirties(ms, tmp_path, stokes="QUV", **NATURAL).items():
        assert difference(found, truth.dirty(plane)) < 2e-5


def test_a_set_may_hold_the_planes_themselves(tmp_path):
    truth = observe(noise=0)
    data = np.stack([truth.planes[plane] for plane in "IQUV"], axis=-1)
    ms = replace(truth, feed=(1, 2, 3, 4), data=data).write(tmp_path / "a.ms")
    for plane, found in dirties(ms, tmp_path, stokes="IQUV", **NATURAL).items():
        assert difference(found, truth.dirty(plane)) < 2e-5


@pytest.mark.parametrize("memory", ["2GB", "1MB"])
@pytest.mark.parametrize("sensing", ["averaged", "mrop", "classical", "dirty", "bda"])
def test_a_plane_is_the_same_whatever_is_kept_beside_it(sensing, memory, tmp_path):
    ms = observe(times=32).uneven().write(tmp_path / "a.ms")
    options = {"sensing": sensing, "bands": 2, "memory": memory, "quantise": 0, **IMAGE}
    together = dirties(ms, tmp_path, stokes="IQUV", **options)
    for plane in "IU":
        alone = dirties(ms, tmp_path, stokes=plane, **options)
        assert difference(together[plane], alone[plane]) < 1e-3


@pytest.mark.parametrize("sensing", ["averaged", "mrop", "classical"])
def test_a_stranger_can_read_each_plane(sensing, tmp_path):
    ms = observe(CIRCULAR, antennas=6).uneven().write(tmp_path / "a.ms")
    options = {"sensing": sensing, "stokes": "QUV", "size": 16, "cell": 20}
    path = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", **options).path
    archive = mrop_plugin.open_archive(path)
    for plane in archive.stokes:
        matrix, measurements = reference.read(path, stokes=plane)
        expected = (matrix.conj().T @ measurements).real.reshape(16, 16)
        assert difference(archive.operator(stokes=plane).dirty(), expected) < 1e-4
    with pytest.raises(OptionError, match="no Stokes I"):
        archive.operator(stokes="I")


@pytest.mark.parametrize(("uneven", "coverages"), [(False, 1), (True, 2)])
def test_planes_with_one_coverage_store_it_once(uneven, coverages, tmp_path):
    ms = (observe().uneven() if uneven else observe()).write(tmp_path / "a.ms")
    made = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", stokes="vuqi", clip=3, **IMAGE)
    assert made.stokes == "IQUV" and "in the sky's frame" in str(made)
    assert not any("cross hands" in text for text in made.warnings)
    with zipfile.ZipFile(made.path) as container:
        assert sum("block" in name for name in container.namelist()) == coverages
    alone = mrop_plugin.compress(ms, out=tmp_path / "i.mrop", clip=3, **IMAGE)
    assert made.visibilities == alone.visibilities
    assert (made.planes["U"][0].visibilities < made.visibilities) == uneven
    assert made.bytes < 3.5 * alone.bytes


def test_plan_foretells_the_size_of_all_planes(even, tmp_path):
    options = {"stokes": "IQUV", "bands": 2, "max_interval": 900, **IMAGE}
    made = mrop_plugin.compress(even, out=tmp_path / "a.mrop", **options)
    assert mrop_plugin.plan(even, **options).recommended.bytes == pytest.approx(made.bytes, rel=0.1)


@pytest.mark.parametrize("memory", ["2GB", "1MB"])
@pytest.mark.parametrize(("stokes", "lost"), [(None, "Q, U and V"), ("IQU", "V"), ("IUV", None)])
def test_dropping_cross_hands_is_said(stokes, lost, memory, even, tmp_path):
    made = mrop_plugin.compress(even, out=tmp_path / "a", stokes=stokes, memory=memory, **IMAGE)
    said = [text for text in mrop_plugin.info(made.path).warnings if "cross hands" in text]
    assert len(said) == bool(lost)
    assert all(f"drops Stokes {lost}." in text and text in made.warnings for text in said)


@pytest.mark.parametrize("fault", ["flagged", "zero", "nan"])
@pytest.mark.parametrize("memory", ["2GB", "1MB"])
def test_cross_hands_with_no_data_are_no_loss_and_give_no_plane(fault, memory, tmp_path):
    truth = observe(CIRCULAR)
    truth.flag[..., 1:3] |= fault == "flagged"
    truth.data[..., 1:3] *= {"flagged": 1, "zero": 0, "nan": np.nan}[fault]
    ms, options = truth.write(tmp_path / "a.ms"), {"memory": memory, **IMAGE}
    assert not mrop_plugin.compress(ms, out=tmp_path / "a", stokes="IV", **options).warnings
    for stokes in ("IQUV", "QU"):
        with pytest.raises(DataError, match=r"Stokes Q and U: .*flagged"):
            mrop_plugin.compress(ms, out=tmp_path / "b", stokes=stokes, **options)
    assert not (tmp_path / "b").exists()


@pytest.mark.parametrize(
    ("correlations", "message"),
    [
        ((9, 12), "XX YY, so no Stokes U and V: use --stokes IQ"),
        ((5, 8), "no Stokes Q and U: use --stokes IV"),
        ((5, 6, 8), "no Stokes Q and U"),
        ((9,), "no Stokes Q, U and V: use --stokes I"),
    ],
)
def test_a_plane_that_the_set_cannot_give_is_refused(correlations, message, observed, tmp_path):
    ms = sets.write(tmp_path / "a.ms", observed, correlations=correlations)
    with pytest.raises(DataError, match=message):
        mrop_plugin.compress(ms, out=tmp_path / "a.mrop", stokes="IQUV")


@pytest.mark.parametrize("sensing", ["averaged", "classical"])
def test_hands_that_are_copies_are_no_measurement_of_their_difference(sensing, tmp_path):
    truth = observe(CIRCULAR)
    truth.data[..., 3] = truth.data[..., 0]
    ms, options = truth.write(tmp_path / "a.ms", (0, 3)), {"sensing": sensing, **IMAGE}
    (said,) = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", stokes="IV", **options).warnings
    assert said.startswith("Stokes V: Every sample is exactly zero")


def test_a_set_with_two_hands_adds_to_the_planes_that_it_has(even, tmp_path):
    truth = observe()
    later = replace(truth, seen=replace(truth.seen, time=truth.seen.time + 86164))
    both = [even, later.write(tmp_path / "b.ms", order=(0, 3))]
    made = mrop_plugin.compress(both, out=tmp_path / "a.mrop", stokes="IQUV", **IMAGE)
    counts = [own[0].visibilities for own in made.planes.values()]
    assert counts == [2 * counts[2], 2 * counts[2], counts[2], counts[2]]
    assert any("no Stokes U and V: it is left out there" in text for text in made.warnings)


@pytest.mark.parametrize("stokes", ["", "X", "II", "IQUVP", "XX,YY", 4])
def test_a_slip_in_stokes_is_refused_at_once(stokes, tmp_path):
    for command in (mrop_plugin.compress, mrop_plugin.image):
        with pytest.raises(OptionError, match="--stokes cannot be"):
            command(tmp_path / "none.ms", out=tmp_path / "a", stokes=stokes)


@pytest.mark.parametrize(
    "change",
    [
        lambda meta: meta.update(stokes="IQ"),
        lambda meta: meta.update(stokes="VUQI"),
        lambda meta: meta.update(stokes=""),
        lambda meta: meta["planes"][1].clear(),
        lambda meta: meta["planes"][2][0]["partitions"][0].update(blocks=[[10**9, 4]]),
        lambda meta: meta["entries"].pop("U/band0/partition0/block0"),
        lambda meta: meta["entries"]["U/band0/partition0/block0"].update(sha256="0"),
        lambda meta: meta["entries"].update(
            {"U/band0/partition0/block1": meta["entries"]["U/band0/partition0/block0"]}
        ),
    ],
)
def test_planes_that_contradict_each_other_are_refused(change, even, tmp_path):
    path = mrop_plugin.compress(even, out=tmp_path / "a.mrop", stokes="IQUV", **IMAGE).path
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "b.mrop", "w") as new:
        change(meta := json.loads(old.read("meta.json")))
        for name in set(old.namelist()) - {"meta.json"}:
            new.writestr(name, old.read(name))
        new.writestr("meta.json", json.dumps(meta | {"checksum": checksum(meta)}))
    with pytest.raises(ArchiveError, match="damaged"):
        mrop_plugin.info(tmp_path / "b.mrop")


@pytest.mark.parametrize(
    ("name", "size", "cell"),
    [
        ("vlba-3c279-pol", 256, 4e-5),
        ("jvla-64-channels", 128, 0.2),
        ("vla-3c273", 128, 0.5),
        ("simulated", 64, 2),
    ],
)
def test_dirty_planes_are_wscleans(name, size, cell, wsclean, request, tmp_path):
    if name == "simulated":
        sky = {"array": "vla-d", "size": size, "cell": cell, "sources": 5, "integrations": 20}
        ms = mrop_plugin.simulate(out=tmp_path / "a.ms", polarised=True, channels=2, **sky).path
    else:
        ms = request.getfixturevalue("real_set")(name)
    grid = "-size", size, size, "-scale", f"{cell}asec", "-weight", "natural", "-pol", "IQUV"
    exact = "-use-wgridder", "-wgridder-accuracy", 1e-6, "-no-small-inversion"
    wsclean(*grid, *exact, "-temp-dir", tmp_path, "-name", tmp_path / "theirs", ms)
    dirties(ms, tmp_path, stokes="IQUV", size=size, cell=cell, weighting="natural")
    for plane in "IQUV":
        theirs, ours = (tmp_path / f"{own}-{plane}-dirty.fits" for own in ("theirs", "dirty"))
        assert difference(fits.getdata(ours), fits.getdata(theirs)) < 1e-4
        for key in ("CTYPE4", "CRVAL4", "CRPIX4"):
            assert fits.getval(ours, key) == fits.getval(theirs, key)
