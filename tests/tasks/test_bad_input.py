"""Bad input gets one message with the cause, and leaves nothing behind."""

import json
import shutil
from dataclasses import replace

import pytest
from click.testing import CliRunner

import mrop_plugin
from mrop_plugin.cli import cli
from tests import sets


@pytest.fixture(scope="module")
def inputs(observed, small_set, small_archive, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    cut = shutil.copytree(small_set, folder / "cut.ms")
    for path in cut.glob("table.f*"):
        path.write_bytes(path.read_bytes()[:600])
    (folder / "text").write_text("not a set")
    return {
        "MS": small_set,
        "ARCHIVE": small_archive,
        "FOLDER": folder,
        "TEXT": folder / "text",
        "SUBTABLE": small_set / "ANTENNA",
        "INSIDE": small_set / "x.mrop",
        "CUT": cut,
        "FLAGGED": sets.write(folder / "f.ms", replace(observed, flag=observed.flag | True)),
        "CROSS": sets.write(folder / "c.ms", observed, correlations=(10, 11)),
        "NO_UVW": sets.write(folder / "u.ms", replace(observed, uvw=0 * observed.uvw)),
        "ELSEWHERE": sets.write(folder / "e.ms", observed, centre=(3.0, 0.1)),
        "STRAY": sets.write(folder / "s.ms", replace(observed, antenna2=observed.antenna2 + 1)),
    }


REFUSALS = {
    "compress nowhere.ms": "does not exist",
    "compress FOLDER": "not a Measurement Set",
    "compress TEXT": "not a Measurement Set",
    "compress SUBTABLE": "no TIME column",
    "compress CUT": "damaged",
    "compress STRAY": "ANTENNA table",
    "compress MS MS": "named twice",
    "compress MS --data-column NOPE": "--data-column (DATA)",
    "compress MS --field 3C286": "fields 0 target",
    "compress MS --spw 0,4": "--spw 4 selects nothing",
    "compress MS --spw 0:2~9": "channels 0~3",
    "compress MS --spw 0:": "Cannot read --spw",
    "compress MS --scan 99": "scans 1, 2, 3",
    "compress MS --uvrange 90~99km": "--uvrange",
    "compress MS --uvrange 5": "Cannot read --uvrange",
    "compress FLAGGED": "flagged",
    "compress FLAGGED --cell 20": "flagged",
    "compress CROSS": "only XY YX",
    "compress NO_UVW": "UVW",
    "compress MS --bands 5": "4 selected channels",
    "compress MS --size 33": "even",
    "compress MS --size 1000000": "at most 65,536",
    "compress MS --size 65536 --bands 999": "needs about",
    "compress MS --sensing mrop --measurements 8000000000 --bands 99": "needs about",
    "compress MS --cell 1deg": "horizon",
    "compress MS --cell 4furlongs": "arcsec",
    "compress MS --cell -4": "greater than zero",
    "compress MS --size 16 --cell 4deg": "smaller --cell",
    "compress MS --sensing magic": "mrop",
    "compress MS --measurements 0": "at least 1",
    "compress MS --measurements 99 --max-noise 1.5": "both set the size",
    "compress MS --measurements 99 --projections 5 --modulations 5": "is not --projections",
    "compress MS --sensing irop --measurements 99 --projections 5": "is not --projections",
    "compress MS --sensing classical --measurements 99": "does not apply",
    "compress MS --sensing crop --average 0.5": "does not apply",
    "compress MS --sensing crop --measurements 10": "96 batches",
    "compress MS --sensing mrop --max-noise 1": "raise --max-noise",
    "compress MS --sensing gaussian --measurements 20000000": "estimated",
    "compress MS --sensing irop --measurements 20000000": "estimated",
    "compress MS --weighting natural --robust 1": "--robust is for briggs",
    "compress MS --max-noise nan": "finite",
    "compress MS --memory 2": "500MB",
    "compress MS --out missing/x.mrop": "Cannot write in the folder",
    "compress MS --out FOLDER": "is a folder",
    "compress MS --out ARCHIVE": "--overwrite",
    "compress MS --out INSIDE": "would change the input",
    "image nowhere.mrop": "does not exist",
    "image TEXT": "not an MROP archive",
    "image ARCHIVE MS": "only archives, or only sets",
    "image ARCHIVE --field 0": "was fixed",
    "image ARCHIVE --spw 0": "mrop has mixed them",
    "image ARCHIVE --out missing/x": "Cannot write in the folder",
    "image ARCHIVE --against MS --dirty-only": "needs a model",
    "image ARCHIVE --against ELSEWHERE": "made from",
    "image MS --size 65536": "needs about",
    "image FLAGGED": "flagged",
    "info MS": "not an archive",
    "plan FLAGGED": "flagged",
}


@pytest.mark.parametrize("line", REFUSALS)
def test_bad_input_is_refused_with_its_cause(line, inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = [str(inputs.get(word, word)) for word in line.split()]
    if words[0] in ("compress", "image") and "--out" not in words:
        words += ["--out", "x"]
    result = CliRunner().invoke(cli, [*words, "--quiet"], catch_exceptions=False)
    assert result.exit_code in (1, 2)
    assert result.stdout == ""
    assert result.stderr.startswith("Error: ") and result.stderr.count("\n") == 1
    assert REFUSALS[line] in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("options", [{"size": 32.5}, {"weighting": "super"}, {"cell": [1]}])
def test_python_arguments_are_checked_too(options, small_set, tmp_path):
    with pytest.raises(mrop_plugin.OptionError, match=next(iter(options))):
        mrop_plugin.compress(small_set, out=tmp_path / "x.mrop", **options)


def test_json_is_alone_on_stdout(small_set, tmp_path):
    words = ["compress", str(small_set), "--out", str(tmp_path / "x.mrop"), "--measurements", "50"]
    result = CliRunner().invoke(cli, [*words, "--json"], catch_exceptions=False)
    assert json.loads(result.stdout)["bytes"] == (tmp_path / "x.mrop").stat().st_size
    assert "Compressing" in result.stderr and "Warning: The noise factor" in result.stderr
