"""The `tscs` entry point: it finds the command, and turns a mistake into a message and an exit status."""

import importlib.metadata
import importlib.util
import io
import pkgutil
import sys
from typing import Annotated

import typer

from corridor.errors import InputError
from tscs import commands

# Which extra of the package brings each optional library.
EXTRAS = {
    "aiohttp": "coordinator",
    "numba": "coordinator",
    "plotly": "coordinator",
    "scipy": "coordinator",
    "amqtt": "sim",
    "libsumo": "sim",
    "psutil": "sim",
    "sumo": "sim",
    "sumolib": "sim",
    "dask": "cluster",
    "distributed": "cluster",
}


def _print_version(asked: bool) -> None:
    if asked:
        print(f"tscs {importlib.metadata.version('tscs')}")
        raise typer.Exit


def _options(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    # The bench imports its libraries in other processes, where a missing one could only be a traceback.
    if context.invoked_subcommand in ("demo", "sim") and "--help" not in sys.argv and sys.argv[1:] != ["sim"]:
        for name, extra in EXTRAS.items():
            if extra != "cluster" and importlib.util.find_spec(name) is None:
                raise ModuleNotFoundError(name=name)


def build_app() -> typer.Typer:
    """Each module of `tscs.commands` adds its commands through `register(app, sim)`."""
    app = typer.Typer(
        help="Adaptive traffic signal control from connected vehicles and detectors.",
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    sim = typer.Typer(help="Run corridors on the SUMO test bench.", no_args_is_help=True)
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(app, sim)
    app.add_typer(sim, name="sim")
    return app


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A street's name must not stop a plain terminal.
    try:
        build_app()(prog_name="tscs")
    except InputError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        sys.exit(f"error: {place}{error.strerror or error}")
    except ModuleNotFoundError as error:
        extra = EXTRAS.get((error.name or "").partition(".")[0])
        if extra is None:
            raise
        if sys.argv[1:2] in (["sim"], ["demo"]) and extra == "coordinator":
            extra = "sim"  # It includes the coordinator's libraries, and the command needs both.
        sys.exit(
            f"error: this command needs the '{extra}' extra. From the source folder: pip install '.[{extra}]'"
        )
