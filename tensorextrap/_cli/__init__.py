"""The `tensorextrap` command. Each module in `commands` defines the function of its own name."""

import importlib
import io
import pkgutil
import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from .. import __version__
from . import commands
from .options import with_groups_spread


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


class _Program(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


def _with_bare_flags(parameters: list[Any]) -> list[Any]:
    """A flag takes no value, so its help should not show one as <bool>."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


def _build_app() -> typer.Typer:
    app = typer.Typer(
        cls=_Program,
        help="Make slow iterations converge fast.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for _, name, _ in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{name}")
        app.command(name, cls=_Command)(with_groups_spread(getattr(module, name)))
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
