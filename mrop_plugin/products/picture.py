"""The summary picture, drawn in a second process where there is a thread to spare.

Matplotlib takes a second to load and half as long to draw, and holds Python's lock throughout, so
a thread would gain nothing.
"""

import io
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from itertools import count
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWINGS = "mrop_plugin.products.summary"
# multiprocessing would run a user's script again, and its workers outlive a parent that is killed.
_SERVE = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_uses = count()


@dataclass(frozen=True, eq=False)
class Picture:
    """A picture that is yet to be drawn: a function's name, its arguments and its module."""

    function: str
    arguments: tuple
    module: str = _DRAWINGS

    def figure(self) -> "Figure":
        return getattr(import_module(self.module), self.function)(*self.arguments)

    def png(self) -> bytes:
        stream = io.BytesIO()
        self.figure().savefig(stream, format="png", dpi=110, pil_kwargs={"compress_level": 3})
        return stream.getvalue()


# Takes a picture, and gives a function that waits for its PNG. Call that before giving another.
Painter = Callable[[Picture], Callable[[], bytes]]


def paint_here(picture: Picture) -> Callable[[], bytes]:
    return picture.png


@contextmanager
def painter(threads: int) -> Iterator[Painter]:
    """A program that makes many images loads Matplotlib once, and starts no process for each."""
    process = None
    if threads > 1 and "matplotlib" not in sys.modules and next(_uses) == 0:
        with suppress(OSError, TypeError):
            process = subprocess.Popen(
                [sys.executable, "-c", _SERVE, *sys.path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
    if process is None:
        yield paint_here
        return
    with process:
        try:
            yield lambda picture: _hand_over(picture, process)
        finally:
            process.kill()
            assert process.stdin
            with suppress(OSError):
                process.stdin.close()  # of what a dead process never read


def serve() -> None:
    """The second process. It writes no file, and ends if the first does."""
    import_module(_DRAWINGS)
    with suppress(EOFError):
        while True:
            pickle.dump(pickle.load(sys.stdin.buffer).png(), sys.stdout.buffer)
            sys.stdout.buffer.flush()
    os._exit(0)


def _hand_over(picture: Picture, process: subprocess.Popen) -> Callable[[], bytes]:
    requests, replies = process.stdin, process.stdout
    assert requests and replies
    with suppress(OSError):
        pickle.dump(picture, requests, pickle.HIGHEST_PROTOCOL)
        requests.flush()

    def wait() -> bytes:
        # Whatever went wrong there, drawing here either works or names the cause.
        with suppress(Exception):
            if (png := pickle.load(replies)).startswith(b"\x89PNG"):
                return png
        process.kill()
        return picture.png()

    return wait
