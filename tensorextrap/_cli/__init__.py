"""The `tensorextrap` command. Each module in `commands` defines the function of its own name."""

import importlib
import io
import pkgutil
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from .. import __version__
from . import commands
from .options import with_groups_spread


def _build_app() -> typer.Typer:
    app = typer.Typer(
        help="Make slow iterations converge fast.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # rich's tables squeeze the help, and give each flag a <bool>
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for _, name, _ in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{name}")
        command = getattr(module, name)
        summary = (command.__doc__ or "").split("\n")[0]  # in full, where typer would cut it
        app.command(name, short_help=summary)(with_groups_spread(command))
    app.callback(invoke_without_command=True)(_general_options)
    return app


def _general_options(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if version:
        print(f"tensorextrap {__version__}")
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Exit with 0 on success, 1 if it did not converge and 2 on bad input."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not exist in the locale's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _build_app()(args=arguments, prog_name="tensorextrap")
    except (ValueError, OSError, ModuleNotFoundError, MemoryError) as error:
        cause = str(error)
        if isinstance(error, OSError) and error.filename and error.strerror:
            cause = f"{error.filename}: {error.strerror}"
        print(f"error: {cause}", file=sys.stderr)
        raise SystemExit(2) from None
