"""The `mrop` command, built from the commands' option declarations."""

import atexit
import gc
import json
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import click

import mrop_plugin
from mrop_plugin.core import progress
from mrop_plugin.core.errors import MropError, OptionError
from mrop_plugin.core.text import printable
from mrop_plugin.options.declaration import Option, description, options
from mrop_plugin.options.result import Result
from mrop_plugin.runtime.heap import share_heaps
from mrop_plugin.tasks import COMMANDS

_TYPES = {"int": click.INT, "float": click.FLOAT, "text": click.STRING, "path": click.Path()}


class _NumberOr(click.ParamType):
    """The type of a command-line option that takes a number, or one `word` in its place."""

    def __init__(self, word: str) -> None:
        self.name, self._word = f"integer|{word}", word

    def get_metavar(self, *_: Any, **__: Any) -> str:
        return f"INTEGER|{self._word}"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value if value == self._word else click.INT.convert(value, param, ctx)


def main() -> None:
    # Ending by an exception removes temporary files, when a batch system ends the job.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    logging.getLogger("daskms").setLevel(logging.ERROR)
    # BLAS is held to one thread anyway, and its idle ones would spin while Python starts.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Python would spend a second searching the libraries for garbage, as they load and as it exits.
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)
    share_heaps()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    cli()


def build() -> click.Group:
    group = click.Group(
        "mrop",
        help="Compress radio-interferometric visibilities with MROP, and image them with uSARA.",
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for name in COMMANDS:
        group.add_command(_command(name, getattr(mrop_plugin, name)))
    return click.version_option(mrop_plugin.__version__, prog_name="mrop-plugin")(group)


def _command(name: str, function: Callable[..., Result]) -> click.Command:
    def run(as_json: bool, quiet: bool, **given: Any) -> None:
        arguments = {key: value for key, value in given.items() if value not in (None, ())}
        try:
            with nullcontext() if quiet else _progress_on_stderr():
                result = function(**arguments)
        except MropError as error:
            click.echo(f"Error: {printable(str(error))}", err=True)
            sys.exit(2 if isinstance(error, OptionError) else 1)
        if as_json:
            click.echo(json.dumps(result.to_dict(), indent=2))
        elif not quiet:
            click.echo(str(result))
        for warning in result.warnings:
            click.echo(f"Warning: {printable(warning)}", err=True)
        if status := result._exit_status():
            sys.exit(status)

    shared = [
        click.Option(["--json", "as_json"], is_flag=True, help="Print the result as JSON."),
        click.Option(["--quiet"], is_flag=True, help="Print only warnings and errors."),
    ]
    declared = [_parameter(option) for option in options(function)]
    return click.Command(name, callback=run, params=declared + shared, help=description(function))


def _parameter(option: Option) -> click.Parameter:
    if option.positional:
        return click.Argument([option.name], nargs=-1 if option.many else 1, required=True)
    if option.kind == "flag":
        return click.Option([option.flag], is_flag=True, help=option.meaning)
    choices = option.accepts.choices
    kind = click.Choice(choices) if choices else _TYPES[option.kind]
    kind = _NumberOr(option.accepts.word) if option.accepts.word else kind
    return click.Option(
        [option.flag], type=kind, required=option.required, multiple=option.many, help=option.help
    )


@contextmanager
def _progress_on_stderr() -> Iterator[None]:
    """Bars in a terminal. In a log, a line for each step, and for each tenth of a long one."""
    if not sys.stderr.isatty():
        with progress.listening(progress.LogLines(lambda line: click.echo(line, err=True))):
            yield
        return

    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bars:
        running: dict[str, Any] = {}

        def draw(label: str, done: int, total: int | None) -> None:
            if label not in running:
                running[label] = bars.add_task(label, total=total)
            bars.update(running[label], completed=done)
            if done == total:
                bars.remove_task(running.pop(label))

        with progress.listening(draw):
            yield


cli = build()
