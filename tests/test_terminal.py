"""Each thing is said once, and an installation works from a wheel and when read-only."""

import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import mrop_plugin
from mrop_plugin.core import progress
from mrop_plugin.core.warnings import Message, across_bands
from tests import sets


def test_bands_share_a_warning_with_the_range_of_its_figures():
    fits = [
        [Message("χ² {:.2g} in 3C286 at {:,} MHz.", value, 1400)] for value in (2.5, 1200, 11, 9)
    ]
    fits[0] = pickle.loads(pickle.dumps(fits[0]))
    assert across_bands([fits[0], fits[1], [*fits[2], "Blank."], [], fits[3]]) == [
        "Bands 0~2, 4: χ² 2.5…1.2e+03 in 3C286 at 1,400 MHz.",
        "Band 2: Blank.",
    ]


def test_compress_warns_once_for_all_bands(small_set, tmp_path):
    options = {"sensing": "mrop", "measurements": 20, "bands": 4, **sets.IMAGE}
    warnings = mrop_plugin.compress(small_set, out=tmp_path / "x.mrop", **options).warnings
    assert 0 < len(warnings) < 4 and all(text.startswith("Bands 0~3: ") for text in warnings)


def test_a_log_has_one_line_for_a_step_that_each_band_repeats(monkeypatch):
    lines, clock = [], [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    with progress.listening(progress.LogLines(lines.append)):
        for label, steps in (("Counting", 1), ("Counting", 1), ("Reading", 3)):
            for _ in progress.track(range(steps), label, steps):
                clock[0] += 6
            clock[0] += 60
    assert lines == ["Counting", "Reading", "Reading: 2 of 3"]


def test_kernels_compile_where_nothing_but_a_temporary_folder_can_be_written(tmp_path):
    package = Path(mrop_plugin.__file__).parent
    ignored = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(package, tmp_path / "site" / package.name, ignore=ignored)
    # File modes do not bind the superuser, but nobody can make a folder where a file is.
    for folder in [copy, *(path for path in copy.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    kept = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    environment = kept | {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    code = """
import numpy, mrop_plugin.compression.planning
from mrop_plugin.core.ordering import stable_order
print(stable_order(numpy.arange(5000)[::-1] % 7)[0])
"""
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=copy.parent,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.stdout == "1\n", done.stderr
    (cache,) = tmp_path.glob("mrop-numba-*")
    assert cache.stat().st_mode & 0o777 == 0o700 and list(cache.rglob("*.nbc"))


def test_a_wheel_holds_the_stubs_that_its_names_come_from_and_the_cabs(tmp_path):
    root, source, site = Path(__file__).parents[1], tmp_path / "source", tmp_path / "site"
    shutil.copytree(root / "mrop_plugin", source / "mrop_plugin", ignore=lambda *_: ["__pycache__"])
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(root / name, source)
    offline = "--quiet", "--no-index", "--no-deps", "--no-build-isolation", "--no-compile"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *offline, "-t", site, source], check=True
    )
    code = "import mrop_plugin.usara, mrop_plugin as m; m.plan, m.usara.Cycle; print(m.__file__)"
    done = subprocess.run([sys.executable, "-c", code], cwd=site, capture_output=True, text=True)
    assert done.stdout.startswith(str(site)), done.stderr
    assert (site / "mrop_plugin/cabs/mrop.yml").is_file()
