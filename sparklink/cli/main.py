"""The `sparklink` command. Exit status 0 is success, 2 a mistake in the call, job or input, and 1 anything else."""

import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from sparklink.cli import linking, simulating
from sparklink.errors import InputError, printable
from sparklink.version import VERSION

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (linking.link, linking.dedupe, linking.suggest, linking.plan, simulating.simulate, simulating.demo):
    app.command()(command)


def _version(asked: bool) -> None:
    if asked:
        print(f"sparklink {VERSION}")
        raise typer.Exit


@app.callback()
def _sparklink(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """Link records of the same people across files that share no identifier."""


def run(arguments: Sequence[str]) -> int:
    """Run a command, and return its exit status."""
    try:
        app(list(arguments), prog_name="sparklink")
    except SystemExit as end:
        return int(end.code or 0)
    except InputError as error:
        return _fail(str(error), 2)
    except Exception as error:
        if os.environ.get("SPARKLINK_TRACEBACK"):
            raise
        if isinstance(error, OSError):
            return _fail(str(error), 1)
        first_line = str(error).strip().partition("\n")[0]
        return _fail(f"{type(error).__name__}: {first_line} (set SPARKLINK_TRACEBACK=1 for the details)", 1)
    return 0


def _fail(message: str, status: int) -> int:
    print(f"error: {printable(message)}", file=sys.stderr)
    return status


def main() -> None:
    if status := run(sys.argv[1:]):
        sys.exit(status)
