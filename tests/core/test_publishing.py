"""No command loses a file: not an input, not one that arrives meanwhile, not an earlier result."""

import errno
import os
import resource
import shutil

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables

import mrop_plugin
from mrop_plugin import MropError, OutputError, ResourceError
from mrop_plugin.core import progress
from mrop_plugin.core.publishing import Outputs
from tests import sets
from tests.calibration.drifting import drifting


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def meanwhile(label, action):
    """Does `action` once, when a command reports that step."""
    pending = [action]
    return progress.listening(lambda own, *_: own == label and pending and pending.pop()())


@pytest.mark.parametrize("overwrite", [False, True])
def test_an_original_that_arrives_during_an_export_stays(
    overwrite, small_set, small_archive, tmp_path
):
    out = tmp_path / "again.ms"
    with (
        meanwhile("Writing", lambda: shutil.copytree(small_set, out)),
        pytest.raises(OutputError, match=r"not an export.*Nothing was replaced"),
    ):
        mrop_plugin.export(small_archive, out=out, overwrite=overwrite)
    assert (out / "table.f0").read_bytes() == (small_set / "table.f0").read_bytes()
    assert list(tmp_path.iterdir()) == [out]


def test_a_set_that_arrives_during_a_simulation_stays(small_set, tmp_path):
    out = tmp_path / "a.ms"
    with (
        meanwhile("Simulating", lambda: shutil.copytree(small_set, out)),
        pytest.raises(OutputError, match="add --overwrite"),
    ):
        mrop_plugin.simulate(out=out, size=16, integrations=2)
    assert (out / "table.f0").read_bytes() == (small_set / "table.f0").read_bytes()


def test_a_name_that_is_taken_at_the_last_instant_is_not_replaced(tmp_path, monkeypatch):
    path = tmp_path / "a"
    with pytest.raises(OutputError, match="Nothing was replaced"), Outputs() as outputs:
        outputs.claim(path, overwrite=False)
        with outputs.new(path) as hidden:
            hidden.write_text("ours")
        monkeypatch.setattr(outputs, "_check", lambda _: path.write_text("theirs"))
    assert contents(tmp_path) == {path: b"theirs"}


@pytest.mark.parametrize(
    "place", ["a.mrop", "ANTENNA/a.mrop", "notes/a.mrop", "table.csv", "G0/table.dat"]
)
@pytest.mark.parametrize("is_input", [True, False])
def test_what_is_kept_inside_an_export_is_not_deleted(place, is_input, small_archive, tmp_path):
    out = mrop_plugin.export(small_archive, out=tmp_path / "again.ms").path
    (out / place).parent.mkdir(exist_ok=True)
    kept = shutil.copy(small_archive, out / place)
    with pytest.raises(OutputError, match="would be deleted with it"):
        mrop_plugin.export(kept if is_input else small_archive, out=out, overwrite=True)
    assert kept.read_bytes() == small_archive.read_bytes()


@pytest.mark.parametrize(("days", "earlier_release"), [(0, False), (1, False), (1, True)])
def test_an_export_that_has_gained_rows_is_not_replaced(
    days, earlier_release, small_archive, tmp_path
):
    out = mrop_plugin.export(small_archive, out=tmp_path / "again.ms").path
    with sets.edit(out) as main:
        if earlier_release:
            main.removekeyword("MROP_ROWS")
        main.addcols(tables.makearrcoldesc("MODEL_DATA", 0j, ndim=2, valuetype="complex"))
    mrop_plugin.export(small_archive, out=out, overwrite=True)
    with sets.edit(out) as main:
        if earlier_release:
            main.removekeyword("MROP_ROWS")
        main.addrows(1)
        main.putcell("TIME", main.nrows() - 1, main.getcell("TIME", 0) + 86400 * days)
    with pytest.raises(OutputError, match="other data have been added"):
        mrop_plugin.export(small_archive, out=out, overwrite=True)


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    """A run that writes every kind of file, its options, and the endings of those files."""
    folder, grid = tmp_path_factory.mktemp("everything"), {"size": 16, "cell": 1}
    band = {"channels": 4, "channel_width": "100MHz", "polarised": True}
    ms = mrop_plugin.simulate(out=folder / "a.ms", sky="point", integrations=3, **grid, **band).path
    archive = mrop_plugin.compress(ms, out=folder / "a.mrop", bands=2, stokes="IQU", **grid).path
    options = {"primary_beam": "auto", "against": ms, "max_cycles": 1}
    mrop_plugin.selfcal(archive, out=folder / "sky", rounds=1, **options)
    return archive, options, sorted(path.name[3:] for path in folder.glob("sky-*"))


def test_a_mask_with_the_name_of_any_output_is_refused(everything, tmp_path):
    archive, options, endings = everything
    assert {"-0001-Q-pbcor.fits", "-MFS-polangle.fits", "-I-term1.fits"} < set(endings)
    one_of_each_kind = {ending.rpartition("-")[2]: ending for ending in endings}.values()
    for ending in [
        *one_of_each_kind,
        "-0001-Q-pbcor.fits",
        "-0000-checkpoint.npz",
        "-gains-checkpoint.npz",
    ]:
        fits.writeto(mask := tmp_path / f"sky{ending}", np.ones((16, 16)))
        before = contents(tmp_path)
        said = "is not a table of gains" if ending == "-gains.cal" else "would change the input"
        with pytest.raises(OutputError, match=said):
            mrop_plugin.selfcal(archive, out=tmp_path / "sky", mask=mask, **options)
        assert contents(tmp_path) == before
        mask.unlink()


def test_an_input_is_known_through_a_link(small_archive, tmp_path):
    kept = shutil.copy(small_archive, tmp_path / "sky-dirty.fits")
    (tmp_path / "link").symlink_to(kept)
    with pytest.raises(OutputError, match="would change the input"):
        mrop_plugin.image(tmp_path / "link", out=tmp_path / "sky", dirty_only=True)


def test_a_disk_that_fills_at_the_last_file_leaves_all_the_earlier_ones(tmp_path):
    def archive(seed):
        ms = sets.write(tmp_path / f"{seed}.ms", drifting(seed=seed).observed())
        return mrop_plugin.compress(ms, out=tmp_path / f"{seed}.mrop", **sets.IMAGE).path

    first, second = archive(1), archive(2)
    mrop_plugin.selfcal(second, out=tmp_path / "a")  # compiles, while there is room
    picture = mrop_plugin.selfcal(first, out=tmp_path / "a").paths["summary"]
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (picture.stat().st_size // 2, limits[1]))
    try:
        with pytest.raises(OutputError, match=r"a-summary\.png.*Nothing was replaced\.$"):
            mrop_plugin.selfcal(second, out=tmp_path / "a")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    (tmp_path / "a-gains-checkpoint.npz").unlink()
    assert contents(tmp_path) == before


def test_a_rename_that_fails_names_what_was_replaced(small_archive, tmp_path, monkeypatch):
    mrop_plugin.image(small_archive, out=tmp_path / "a", dirty_only=True)
    rename = os.replace

    def fail_at_the_psf(old, new):
        if "psf" in str(new):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        rename(old, new)

    monkeypatch.setattr(os, "replace", fail_at_the_psf)
    with pytest.raises(OutputError, match=r"already been replaced: \S*a-dirty\.fits\.$"):
        mrop_plugin.image(small_archive, out=tmp_path / "a", dirty_only=True)


def with_few_descriptors(spare, call):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    os.close(lowest_free := os.open(os.devnull, os.O_RDONLY))
    highest = max(map(int, os.listdir("/dev/fd"))) if spare else lowest_free
    resource.setrlimit(resource.RLIMIT_NOFILE, (highest + spare, limits[1]))
    try:
        return call()
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_too_many_open_files_is_not_called_damage(small_set, small_archive):
    calls = (
        lambda: mrop_plugin.info(small_archive),
        lambda: mrop_plugin.open_archive(small_archive),
        lambda: mrop_plugin.plan(small_set),
    )
    for call in calls:
        call()  # loads what it needs
        with pytest.raises(ResourceError, match="ulimit -n"):
            with_few_descriptors(0, call)


def test_an_export_of_many_bands_holds_few_files_open(tmp_path):
    seen = sets.observe(antennas=4, times=3, channels=60, width=1e6, flagged=0, noise=0.001)
    ms = sets.write(tmp_path / "a.ms", seen)
    archive = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", bands=60, **sets.IMAGE).path
    model = mrop_plugin.image(ms, out=tmp_path / "a", **sets.IMAGE).paths["model"]
    out = tmp_path / "again.ms"
    with_few_descriptors(40, lambda: mrop_plugin.export(archive, out=out, model=model))
    with tables.table(str(out), ack=False) as main:
        assert sets.difference(main.getcol("DATA")[..., 0], seen.data) < 0.05


def test_names_that_are_not_utf8_work_or_are_refused(observed, small_archive, tmp_path):
    latin = tmp_path / os.fsdecode(b"caf\xe9")
    archive = shutil.copy(small_archive, f"{latin}.mrop")
    assert mrop_plugin.export(archive, out=f"{latin}.ms").rows == len(
        observed.rows(~observed.flag.all(axis=1)).time
    )
    latin.mkdir()
    for refused in (
        lambda: mrop_plugin.plan(f"{latin}.ms"),
        lambda: mrop_plugin.export(archive, out=latin / "a.ms"),
    ):
        with pytest.raises(MropError, match="not valid UTF-8"):
            refused()


@pytest.mark.parametrize("length", [240, 300])
def test_a_name_that_is_too_long_is_refused_at_once(length, small_archive, tmp_path):
    with pytest.raises(OutputError, match="shorter --out"):
        mrop_plugin.image(small_archive, out=tmp_path / ("x" * length))
    with pytest.raises(MropError, match="too long"):
        mrop_plugin.info(tmp_path / ("x" * 300))
    assert not list(tmp_path.iterdir())


def test_a_long_name_in_any_alphabet_is_written(small_set, tmp_path):
    assert mrop_plugin.compress(small_set, out=tmp_path / ("星" * 84), **sets.IMAGE).path.exists()
