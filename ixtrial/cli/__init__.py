"""The `ixtrial` command. Each subcommand imports the numerical code only when it runs."""

import atexit
import gc
import sys
from typing import Annotated

import typer

import ixtrial
from ixtrial.cli import analyse, planning, randomise, run, simulate, verify
from ixtrial.cli.status import Status, ignore_closed_pipes
from ixtrial.errors import OUT_OF_MEMORY, ListedError
from ixtrial.output.terminal import tell

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    *(planning.design, planning.power, randomise.randomise, randomise.allocate),
    *(analyse.analyse, verify.verify, run.run, verify.recheck, simulate.simulate, verify.doctor),
):
    app.command()(command)
app.command("analyze", hidden=True)(analyse.analyse)
app.command("randomize", hidden=True)(randomise.randomise)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ixtrial {ixtrial.__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Plan, randomise and analyse trials whose interventions are delivered by therapists.

    Exit status: 0 done or agreed, 1 disagreed, 2 bad input, 3 could not be checked.
    """


def main() -> None:
    # Python's last collection would visit every object of pandas and scipy: a tenth of a short command's time.
    atexit.register(gc.freeze)
    ignore_closed_pipes()
    try:
        # On Windows, Typer would expand *, ~ and %NAME% in every argument, and so change a seed or a formula.
        app(windows_expand_args=False)
    except MemoryError:
        tell(f"Error: {OUT_OF_MEMORY}")
        sys.exit(Status.NOT_CHECKED)
    except Exception as error:
        if (status := _status_for(error)) is None:
            import traceback

            # Python's own status for a crash is 1, which would read as "the engines disagree".
            traceback.print_exc()
            sys.exit(Status.NOT_CHECKED)
        _tell_of(error)
        sys.exit(status)


def _tell_of(error: Exception) -> None:
    heading, points = (error.heading, error.points) if isinstance(error, ListedError) else (str(error), [])
    tell(f"Error: {' '.join(heading.splitlines())}")
    for point in points:
        tell(f"- {point}")


def _status_for(error: Exception) -> Status | None:
    import bridge
    import pure

    if isinstance(error, ixtrial.InputError | pure.ModelError | bridge.ModelError):
        return Status.BAD_INPUT
    return Status.NOT_CHECKED if isinstance(error, ixtrial.CannotCheck | bridge.RUnavailable) else None
