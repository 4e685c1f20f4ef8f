"""Run the benchmarks. docs/reference/performance.md has their current figures."""

import argparse
import sys
from pathlib import Path

from benchmarks import imaging
from benchmarks.cases import build
from benchmarks.checking import checking
from benchmarks.large import large, large_threads
from benchmarks.outside import outside
from benchmarks.polarised import polarised
from benchmarks.random_fields import random_fields
from benchmarks.real import real
from benchmarks.selfcal import selfcal
from benchmarks.track import track
from benchmarks.wide import wide

PARTS = {
    "real": real,
    "random": random_fields,
    "checking": checking,
    "wsclean": imaging.against_wsclean,
    "operator": imaging.operator_pair,
    "reading": imaging.against_reading,
    "threads": imaging.threads,
    "channels": imaging.channels,
    "wide": wide,
    "selfcal": selfcal,
    "outside": outside,
    "polarised": polarised,
    "large": large,
    "large-threads": large_threads,
    "track": track,
}
# These take about ten minutes each, or more, and run only when they are named.
SLOW = ("wide", "selfcal", "outside", "polarised", "large", "large-threads", "track")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: all but {', '.join(SLOW)}"
    )
    parser.add_argument("--folder", type=Path, default=Path("bench-work"), help="for the data")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    arguments.folder.mkdir(parents=True, exist_ok=True)

    # numba compiles on first use and keeps the result, so that is done before any timing.
    warm_up = build(arguments.folder, "vla", "warm-up", integrations=300, size=32)
    for sensing in ("classical", "mrop"):
        imaging.whole_job(warm_up, sensing)
    for part in arguments.parts or [name for name in PARTS if name not in SLOW]:
        PARTS[part](arguments.folder)


if __name__ == "__main__":
    main()
