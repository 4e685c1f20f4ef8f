"""Timing whole processes, as a user would meet them."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import cache


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_bytes: int

    def __add__(self, later: "Cost") -> "Cost":
        return Cost(
            self.seconds + later.seconds,
            self.cpu_seconds + later.cpu_seconds,
            max(self.peak_bytes, later.peak_bytes),
        )

    @property
    def serial_share(self) -> float:
        """The part of the work that left all cores but one idle, if the rest used them all."""
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
        return min(1, (cores * self.seconds / self.cpu_seconds - 1) / max(cores - 1, 1))

    def __str__(self) -> str:
        return (
            f"{self.seconds:.1f} s ({self.cpu_seconds:.1f} s CPU), {self.peak_bytes / 1e6:,.0f} MB"
        )


# A child starts with its parent's peak memory on its record, so a small process must launch it.
_LAUNCHER = """
import os, subprocess, sys
child = subprocess.Popen(sys.argv[2:])
_, status, usage = os.wait4(child.pid, 0)
open(sys.argv[1], "w").write(f"{usage.ru_utime + usage.ru_stime} {usage.ru_maxrss}")
sys.exit(status != 0)
"""


def timed(*command: object, **environment: str) -> tuple[Cost, str]:
    """Run `command` to its end. Returns its cost and what it printed."""
    with tempfile.NamedTemporaryFile("r") as usage:
        words = [sys.executable, "-S", "-c", _LAUNCHER, usage.name, *map(str, command)]
        start = time.perf_counter()
        done = subprocess.run(words, env=os.environ | environment, capture_output=True, text=True)
        seconds = time.perf_counter() - start
        if done.returncode:
            sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
        cpu, peak = usage.read().split()
    return Cost(
        seconds, float(cpu), int(peak) * (1 if sys.platform == "darwin" else 1024)
    ), done.stdout


def mrop(*arguments: object) -> tuple[Cost, str]:
    return timed(sys.executable, "-m", "mrop_plugin", *arguments, "--json")


@cache
def _peer() -> str | None:
    """The program that WSCLEAN names, or else `wsclean`."""
    if not (program := shutil.which(os.environ.get("WSCLEAN", "wsclean"))):
        print("WSClean is not installed, so there is nothing to compare with.")
        return None
    version = re.search(
        r"version (\d+)\.(\d+)", timed(program, "--version", OPENBLAS_NUM_THREADS="1")[1]
    )
    print(f"The peer is WSClean {version[0] if version else 'of an unknown version'}.")
    if version and tuple(map(int, version.groups())) < (3, 6):
        print("That is slower, and flatters us: docs/reference/performance.md says how to get 3.6.")
    return program


def wsclean(*arguments: object, depth: str = "-niter 100000 -auto-mask 3") -> Cost | None:
    """A deep multi-scale clean, or None if WSClean is not installed."""
    if not (program := _peer()):
        return None
    deep = f"-use-wgridder -multiscale -mgain 0.8 -auto-threshold 1 {depth}"
    return timed(program, *deep.split(), *arguments, OPENBLAS_NUM_THREADS="1")[0]
