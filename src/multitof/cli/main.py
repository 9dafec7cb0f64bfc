"""The `multitof` command: its subcommands, and how errors and warnings reach the terminal."""

import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

from typer import Exit, Option, Typer, echo

from multitof.cli.calibration import calibrate, check
from multitof.cli.compare import compare
from multitof.cli.convert import convert
from multitof.cli.correct import correct
from multitof.cli.evaluate import demo, study
from multitof.cli.groups import with_groups
from multitof.cli.help import Command, Group
from multitof.cli.info import info
from multitof.cli.measure import measure_app
from multitof.cli.normalise import normalise
from multitof.cli.project import project
from multitof.cli.reconstruct import reconstruct
from multitof.cli.simulate import simulate
from multitof.errors import InputError, MissingDependencyError, MultitofWarning
from multitof.io.describe import printable
from multitof.support.compiled_code import skip_numba_extensions
from multitof.support.memory import share_one_heap
from multitof.support.signals import ending_tidily
from multitof.support.version import __version__

app = Typer(
    cls=Group,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_STEPS = simulate, reconstruct, info, convert, normalise, calibrate, correct, check, project
for command in (demo, *_STEPS, compare, study):
    app.command(cls=Command, no_args_is_help=command is not demo)(with_groups(command))
app.add_typer(measure_app, name="measure")


def _show_version(asked: bool) -> None:
    if asked:
        echo(f"multitof {__version__}")
        raise Exit


@app.callback()
def _multitof(
    _: Annotated[bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    """Reconstruct TOF-PET data whose events have several timing kernels."""


def main(arguments: Sequence[str] | None = None) -> None:
    share_one_heap()
    skip_numba_extensions()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), ending_tidily():
        warnings.simplefilter("ignore", DeprecationWarning)  # Users cannot act on those of our dependencies.
        warnings.simplefilter("default", MultitofWarning)
        warnings.showwarning = lambda message, *_, **__: echo(f"warning: {printable(str(message))}", err=True)
        try:
            app(arguments, prog_name="multitof")
        except (InputError, MissingDependencyError, OSError, MemoryError) as error:
            cause = f"out of memory. {error}" if isinstance(error, MemoryError) else str(error)
            echo(f"error: {printable(cause)}", err=True)
            sys.exit(1)
