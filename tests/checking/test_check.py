"""`check`, on sets whose losses were put there by direct sums."""

import json
import shutil
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from casacore import tables
from click.testing import CliRunner

import mrop_plugin
from mrop_plugin import DataError, OptionError
from mrop_plugin.cli import cli
from tests import sets

NOISE = 0.2
SEEN = sets.observe(16, 30, 12, interval=10, width=1e6, noise=NOISE)
WEIGHTS = SEEN.weight * ~SEEN.flag
TIMES = np.unique(SEEN.time)
CHANNEL, INTEGRATION = np.arange(12) == 5, (TIMES[17] == SEEN.time)[:, None]


def write(path, seen=SEEN, **options):
    """With hands that agree, so that the sky is not polarised."""
    sets.write(path, seen, **options)
    with sets.edit(path) as main:
        main.putcol("DATA", main.getcol("DATA") * 0 + seen.data[..., None])
    return path


def plus(flux, x=10.3, y=8.6, lit=1, seen=SEEN):
    return replace(seen, data=seen.data + flux * lit * seen.fringes(x, y)[..., 0])


def sigma(lit):
    return NOISE / np.sqrt(2 * np.sum(WEIGHTS * lit))


def kinds(result):
    assert result.safe == (not result.losses)
    return [loss.kind for loss in result.losses]


def pixel(loss):
    (ra, dec), (centre_ra, centre_dec) = np.radians(loss.position), sets.CENTRE
    east, north = (ra - centre_ra) * np.cos(dec), dec - centre_dec
    return 16 + np.array([-east, north]) / (sets.CELL * sets.ARCSEC)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """A set, its archive and its model."""
    ms = write(tmp_path_factory.mktemp("check") / "clean.ms")
    archive = mrop_plugin.compress(ms, out=ms.with_suffix(".mrop"), **sets.IMAGE).path
    mrop_plugin.image(archive, out=ms.with_suffix(""))
    return ms, archive, ms.with_suffix("")


@pytest.fixture
def compress(tmp_path):
    def run(ms, name="x", **options):
        return mrop_plugin.compress(ms, out=tmp_path / f"{name}.mrop", **sets.IMAGE | options).path

    return run


@pytest.fixture
def check(clean):
    return lambda *inputs, **options: mrop_plugin.check(inputs, **{"model": clean[2]} | options)


@pytest.fixture
def verdict(tmp_path, compress, check):
    def run(seen, **options):
        ms = write(tmp_path / "x.ms", seen)
        return check(compress(ms, **options), ms)

    return run


def test_a_whole_archive_is_safe_and_its_limits_are_those_of_the_noise(clean):
    result = mrop_plugin.check(clean[1::-1])
    assert result.safe and not result.warnings and result.picture.read_bytes()[1:4] == b"PNG"
    limits = {limit.kind: limit for limit in result.limits}
    assert f"{np.count_nonzero(WEIGHTS):,}" in limits["data"].what
    assert 5 < limits["line"].flux_jy / sigma(CHANNEL) < 7.5
    assert 5 < limits["transient"].flux_jy / sigma(INTEGRATION) < 7.5
    assert sorted(path.name for path in clean[0].parent.glob(".*")) == []


@pytest.mark.parametrize("sign", [1, -1])
def test_a_line_of_10_sigma_is_found_where_it_is(sign, verdict):
    (loss,) = verdict(plus(flux := sign * 10 * sigma(CHANNEL), lit=CHANNEL)).losses
    assert (loss.kind, loss.spw) == ("line", "1405MHz")
    assert loss.flux_jy == pytest.approx(flux, rel=0.3) and 7 < loss.significance < 13
    assert pixel(loss) == pytest.approx([10.3, 8.6], abs=1)


def test_a_flare_of_10_sigma_is_found_when_it_is(verdict):
    (loss,) = verdict(plus(10 * sigma(INTEGRATION), lit=INTEGRATION)).losses
    assert (loss.kind, loss.timerange) == ("transient", "2017/04/27/08:56:10")


def test_a_faint_line_is_found_in_a_sum_of_channels(verdict):
    wide = abs(np.arange(12) - 5.5) < 2
    assert kinds(verdict(plus(13 * sigma(wide), lit=wide))) == ["line"]


@pytest.mark.parametrize("depth", [0.01, 0.05, 1])
def test_absorption_against_a_bright_source_is_found(depth, verdict):
    assert kinds(verdict(plus(-2 * depth, 16, 16, CHANNEL))) == ["line"]


@pytest.mark.parametrize(
    ("kind", "seen", "remedy"),
    [
        ("line", plus(1, lit=CHANNEL), {"cube": True}),
        ("transient", plus(3, lit=INTEGRATION), {"max_interval": "10s"}),
        ("outside", plus(0.5, 58, 10), {"size": 96}),
    ],
    ids=["line", "transient", "outside"],
)
def test_a_strong_loss_has_one_kind_and_its_remedy_keeps_it(kind, seen, remedy, compress, tmp_path):
    ms = write(tmp_path / "x.ms", seen)
    (loss,) = mrop_plugin.check([compress(ms), ms]).losses
    ((name, value),) = remedy.items()
    spelt = f"--{name.replace('_', '-')} {value}".removesuffix(" True")
    assert loss.kind == kind and spelt in loss.remedy
    assert mrop_plugin.check([compress(ms, "kept", **remedy), ms]).safe


def test_a_second_archive_of_the_lines_channels_makes_it_safe(compress, tmp_path):
    ms = write(tmp_path / "x.ms", plus(0.3, lit=CHANNEL))
    (loss,) = mrop_plugin.check([first := compress(ms), ms]).losses
    spw = loss.remedy.removesuffix(" --cube, and check both.").split()[-1]
    second = compress(ms, "line", spw=spw, cube=True)
    assert mrop_plugin.check([first, second, ms]).safe


@pytest.mark.parametrize("seed", range(3))
def test_errors_of_gain_and_bandpass_raise_no_alarm(seed, compress, tmp_path):
    random, step = np.random.default_rng(seed), np.searchsorted(TIMES, SEEN.time)
    logs = (0.03 * random.normal(size=(30, 16, 1)) + 0.02 * random.normal(size=(16, 12))).astype(
        "c8"
    )
    logs += 1j * (0.1 * random.normal(size=(30, 16, 1)) + 0.03 * random.normal(size=(16, 12)))
    factors = np.exp(logs[step, SEEN.antenna1] + logs[step, SEEN.antenna2].conj())
    ms = write(tmp_path / "x.ms", replace(SEEN, data=SEEN.data * factors))
    assert kinds(mrop_plugin.check([compress(ms), ms])) == []


def test_polarisation_is_lost_unless_it_is_kept_or_not_wanted(compress, check, tmp_path):
    ms = sets.write(tmp_path / "x.ms", SEEN)
    (loss,) = check(archive := compress(ms), ms).losses
    assert loss.kind == "polarisation" and "--stokes IQ" in loss.remedy
    assert loss.flux_jy == pytest.approx(0.25 * SEEN.dirty()[16, 16], rel=0.1)
    waived = check(archive, ms, stokes="I")
    assert waived.safe and "Only --stokes I was checked" in waived.warnings[0]
    assert mrop_plugin.check([compress(ms, "both", stokes="IQ"), ms]).safe


def test_leakage_of_a_percent_is_not_polarisation(compress, check, tmp_path):
    with sets.edit(ms := write(tmp_path / "x.ms")) as main:
        main.putcol("DATA", main.getcol("DATA") * [1.01, 0.99])
    assert check(compress(ms), ms).safe


@pytest.mark.parametrize(
    ("selection", "words", "lost"),
    [
        ({"spw": "0:0~7"}, "1408~1411MHz", np.arange(12) > 7),
        ({"timerange": "<08:55:05"}, "08:55:10~08:58:10", (TIMES[10] < SEEN.time)[:, None]),
        ({"antenna": "!ant00"}, "antenna ant00", (SEEN.antenna1 == 0)[:, None]),
        ({"uvrange": "<300"}, "--uvrange '<300'", np.hypot(*SEEN.uvw.T[:2])[:, None] > 300),
    ],
    ids=["spw", "timerange", "antenna", "uvrange"],
)
def test_what_was_not_selected_is_counted(selection, words, lost, clean, compress, check):
    (loss,) = check(archive := compress(clean[0], **selection), clean[0]).losses
    assert loss.kind == "data" and words in str(loss)
    assert loss.what.startswith(f"{np.count_nonzero(WEIGHTS * lost):,} visibilities")
    assert check(archive, clean[0], **selection).safe


def test_baselines_beyond_the_grid_are_lost(clean, compress, check):
    (loss,) = check(compress(clean[0], size=16, cell=60), clean[0]).losses
    assert "smaller --cell" in loss.remedy


def test_archives_and_sets_in_pieces_are_safe_together(clean, compress, check, tmp_path):
    halves = [compress(clean[0], str(n), spw=spw) for n, spw in enumerate(["0:0~5", "0:6~11"])]
    assert check(*halves, clean[0]).safe
    early = TIMES[12] > SEEN.time
    parts = [write(tmp_path / f"{n}.ms", SEEN.rows(early == n)) for n in (0, 1)]
    assert check(clean[1], *parts).safe
    # Every bin reaches into both parts, so one alone cannot show that the values are the same.
    assert "Give all the sets" in check(clean[1], parts[0]).losses[0].remedy


def test_the_same_data_in_another_order_are_safe(clean, check, tmp_path):
    random = np.random.default_rng(0)
    seen = SEEN.rows(random.permutation(len(SEEN.time))).flipped(
        random.random(len(SEEN.time)) < 0.5
    )
    seen = seen.renumbered(random.permutation(16)).channels(slice(None, None, -1))
    assert check(clean[1], write(tmp_path / "x.ms", seen)).safe


def test_another_night_is_not_safe_and_is_refused_by_against(clean, check, tmp_path):
    ms = write(tmp_path / "later.ms", replace(SEEN, time=SEEN.time + 86164))
    result = check(clean[1], clean[0], ms)
    assert kinds(result) == ["data"] and "later.ms, 2017/04/28" in result.losses[0].what
    with pytest.raises(DataError, match="none of the archive's times"):
        mrop_plugin.image(clean[1], out=tmp_path / "x", against=ms)


@pytest.mark.parametrize("sensing", ["averaged", "classical", "mrop", "crop", "dirty"])
def test_each_kind_of_archive_knows_its_own_values(sensing, clean, compress, check, tmp_path):
    archive = compress(clean[0], sensing=sensing)
    assert check(archive, clean[0]).safe
    turned = np.exp(0.3j * (SEEN.antenna1 == 0))[:, None]
    (loss,) = check(
        archive, write(tmp_path / "x.ms", replace(SEEN, data=SEEN.data * turned))
    ).losses
    assert loss.kind == "data" and "other values" in loss.what


@pytest.mark.parametrize("sensing", ["bda", "subsampled"])
def test_a_yardstick_that_drops_visibilities_is_never_safe(sensing, clean, compress, check):
    assert {*kinds(check(compress(clean[0], sensing=sensing), clean[0]))} == {"data"}


def test_flags_that_were_lifted_are_a_loss_and_new_ones_are_not(clean, check, tmp_path):
    more = SEEN.flag | (SEEN.antenna1 == 3)[:, None] & CHANNEL
    assert check(clean[1], write(tmp_path / "more.ms", replace(SEEN, flag=more))).safe
    (loss,) = check(
        clean[1], write(tmp_path / "x.ms", replace(SEEN, flag=SEEN.flag & ~CHANNEL))
    ).losses
    assert loss.what.startswith(f"{np.count_nonzero(SEEN.flag & CHANNEL):,} visibilities")


def test_clipped_spikes_are_no_loss_but_a_clipped_maser_is(verdict, tmp_path):
    spikes = np.random.default_rng(0).random(SEEN.data.shape) < 1e-3
    assert verdict(replace(SEEN, data=SEEN.data + 100 * spikes), clip=6).safe
    shutil.rmtree(tmp_path / "x.ms")
    (loss,) = verdict(plus(100, lit=CHANNEL), clip=6, overwrite=True).losses
    assert "--clip left out much of 1 channel(s)" in loss.what


def test_other_columns_count_unless_they_are_copies_or_models(clean, compress, check, tmp_path):
    ms = shutil.copytree(clean[0], tmp_path / "x.ms")
    with sets.edit(ms) as main:
        for name, factor in (("CORRECTED_DATA", 1), ("MODEL_DATA", 2)):
            main.addcols(tables.makearrcoldesc(name, 0j, ndim=2, valuetype="complex"))
            main.putcol(name, factor * main.getcol("DATA"))
    archive = compress(ms)
    assert check(archive, ms).safe
    with sets.edit(ms) as main:
        main.putcell("DATA", 77, main.getcell("DATA", 77) * 1j)
    (loss,) = check(archive, ms).losses
    assert "--data-column DATA" in loss.remedy
    assert check(archive, ms, data_column="corrected").safe
    assert check(archive, compress(ms, "raw", data_column="DATA"), ms).safe


def test_each_field_needs_its_archive(clean, compress, check, tmp_path):
    ms = shutil.copytree(clean[0], tmp_path / "x.ms")
    with sets.edit(ms, "FIELD") as field, sets.edit(ms) as main:
        field.addrows(1)
        field.putcell("NAME", 1, "calibrator")
        field.putcell("PHASE_DIR", 1, np.array([[2.0, 0.5]]))
        main.putcol("FIELD_ID", (TIMES[20] < SEEN.time).astype("i4"))
    (loss,) = check(target := compress(ms, field=0), ms).losses
    assert "field 1 calibrator" in loss.what and "--field 0" in loss.remedy
    assert check(target, ms, field=0).safe
    assert check(target, compress(ms, "calibrator", field=1), ms).safe


def test_an_export_is_not_the_original(clean, check, tmp_path):
    again = mrop_plugin.export(clean[1], out=tmp_path / "again.ms", model=clean[2]).path
    (loss,) = check(clean[1], again).losses
    assert loss.kind == "data" and "not the original" in loss.what


def test_an_archive_within_its_set_would_go_with_it(clean, check, tmp_path):
    ms = shutil.copytree(clean[0], tmp_path / "x.ms")
    (loss,) = check(shutil.copy(clean[1], ms), ms, out=tmp_path / "x").losses
    assert "would be deleted with it" in loss.what


def test_against_gives_the_same_warnings(compress, tmp_path):
    ms = write(tmp_path / "x.ms", plus(0.3, lit=CHANNEL))
    imaged = mrop_plugin.image(archive := compress(ms), out=tmp_path / "x", against=ms)
    (warning,) = mrop_plugin.check([archive, ms], model=tmp_path / "x").warnings
    assert warning in imaged.warnings


def test_the_exit_code_is_3_for_a_loss(clean, compress):
    def run(*arguments):
        done = CliRunner().invoke(cli, ["check", *map(str, arguments), "--model", str(clean[2])])
        return done.exit_code, done.stdout

    assert run(clean[1], clean[0])[0] == 0
    code, printed = run(compress(clean[0], spw="0:1~11"), clean[0], "--json")
    found = json.loads(printed)
    assert (code, found["safe"], found["losses"][0]["kind"]) == (3, False, "data")


def test_it_needs_an_archive_that_is_sound_and_a_set(clean, check, tmp_path):
    for inputs, lacking in ((clean[0], "an archive"), (clean[1], "a Measurement Set")):
        with pytest.raises(OptionError, match=lacking):
            check(inputs)
    damaged = bytearray(clean[1].read_bytes())
    damaged[len(damaged) // 3] ^= 1
    (tmp_path / "x.mrop").write_bytes(damaged)
    with pytest.raises(mrop_plugin.ArchiveError):
        check(tmp_path / "x.mrop", clean[0])


def test_it_streams_within_a_budget_that_the_data_exceed(compress, check, clean, tmp_path):
    seen = sets.observe(24, 120, 48, interval=10, width=1e5, noise=NOISE)
    lit = (np.unique(seen.time)[100] == seen.time)[:, None]
    ms, limits = write(tmp_path / "x.ms", plus(0.05, lit=lit, seen=seen)), {"memory": "12MB"}
    archive = compress(ms, bands=2, **limits)
    check(clean[1], clean[0])  # loading the kernels allocates too
    tracemalloc.start()
    result = check(archive, ms, **limits)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert kinds(result) == ["transient"] and peak < 12e6 < seen.data.size * 8


def test_the_hydrogen_line_of_ngc_5921_is_lost_in_one_band(real_set, tmp_path):
    ms = real_set("vla-ngc5921")
    archive = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", size=256, cell=15).path
    (loss,) = mrop_plugin.check([archive, ms]).losses
    assert loss.kind == "line" and loss.significance > 30
    # The galaxy is at 15h21m56s +05d04m14s, and is about 5 arcmin wide.
    assert loss.position == pytest.approx((230.485, 5.071), abs=0.04)
