"""A kill or a full disk leaves nothing that looks whole, and spoils nothing that was."""

import resource
import signal
import subprocess
import sys

import numpy as np
import pytest

import mrop_plugin
from mrop_plugin.core import progress
from tests import sets

KILLED_AT = """
import os, sys, mrop_plugin
from mrop_plugin.core import progress

def kill(label, done, total):
    if (label, done) == (sys.argv[1], int(sys.argv[2])):
        os.kill(os.getpid(), 9)

with progress.listening(kill):
    exec(sys.argv[3])
"""


def killed_at(label, done, code):
    command = [sys.executable, "-c", KILLED_AT, label, str(done), code]
    assert subprocess.run(command, check=False).returncode == -signal.SIGKILL


def visible(folder):
    return sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))


def test_a_kill_leaves_the_old_archive(small_set, tmp_path):
    (out := tmp_path / "x.mrop").write_bytes(b"old")
    killed_at("Compressing", 1, f"mrop_plugin.compress('{small_set}', out='{out}', overwrite=True)")
    assert visible(tmp_path) == ["x.mrop"] and out.read_bytes() == b"old"


@pytest.mark.parametrize(
    ("name", "options"),
    [("x.mrop", {"sensing": "mrop"}), ("x.mrop", {"sensing": "classical"}), ("x-dirty.fits", None)],
)
def test_a_full_disk_leaves_the_old_file(name, options, small_set, small_archive, tmp_path):
    def run():
        if options:
            mrop_plugin.compress(
                small_set, out=tmp_path / name, overwrite=True, **options, **sets.IMAGE
            )
        else:
            mrop_plugin.image(small_archive, out=tmp_path / "x", dirty_only=True)

    run()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (6000, limits[1]))
    try:
        with pytest.raises(mrop_plugin.OutputError, match="free some space"):
            run()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_disk_too_full_for_a_compiled_kernel_does_not_end_the_run(tmp_path):
    (tmp_path / "kernel.py").write_text(
        "import resource\nfrom mrop_plugin.core.jit import njit\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"
        "@njit(cache=True)\ndef double(x):\n    return 2 * x\n"
        "print(double(21))\n"
    )
    command, environment = [sys.executable, "kernel.py"], {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=True)
    assert done.stdout == b"42\n"


def test_a_killed_image_goes_on_from_its_last_cycle(small_archive, tmp_path):
    out = tmp_path / "x"
    killed_at("uSARA cycles", 3, f"mrop_plugin.image('{small_archive}', out='{out}', threads=1)")
    assert visible(tmp_path) == ["x-0000-checkpoint.npz"]
    with pytest.raises(mrop_plugin.OptionError, match="other solver options"):
        mrop_plugin.image(small_archive, out=out, resume=True, reg_scale=2)

    cycles = []
    with progress.listening(
        lambda label, done, _: label.startswith("uSARA") and cycles.append(done)
    ):
        resumed = mrop_plugin.image(small_archive, out=out, resume=True, threads=1)
    whole = mrop_plugin.image(small_archive, out=tmp_path / "whole", threads=1)
    assert resumed.resumed_cycles == 3 and cycles[1] == 4
    assert resumed.cycles == whole.cycles
    assert np.array_equal(resumed.model, whole.model)
    assert resumed.converged and not list(tmp_path.glob("*checkpoint*"))


def test_a_run_that_did_not_converge_says_so_and_can_go_on(small_archive, tmp_path):
    short = mrop_plugin.image(small_archive, out=tmp_path / "x", max_cycles=2)
    assert short.converged is False and "did not converge" in " ".join(short.warnings)
    longer = mrop_plugin.image(small_archive, out=tmp_path / "x", resume=True)
    assert longer.converged and longer.resumed_cycles == 2
