"""`tscs install`: the files that put a corridor into service."""

from pathlib import Path
from typing import Annotated

import typer

from tscs.terminal import CorridorFile, warn


def install(
    corridor_file: CorridorFile,
    prefix: Annotated[Path, typer.Option(help="The folder to write etc/ in; / installs on this machine.")],
    broker: Annotated[
        str, typer.Option(help="The broker's name or address, as the edges reach it.")
    ] = "127.0.0.1",
    broker_port: Annotated[int, typer.Option(min=1, max=65_535, help="The broker's TLS port.")] = 8883,
    bind: Annotated[
        str | None,
        typer.Option(
            help="The address on which the broker listens; by default all, unless --broker is local."
        ),
    ] = None,
    coordinator: Annotated[str, typer.Option(help="The id of the coordinator that serves it.")] = "main",
) -> None:
    """Write systemd units, settings, passwords and Mosquitto's files. Settings and secrets that exist are kept."""
    from corridor.files import load_corridor
    from tscs.deployment import Deployment

    corridor = load_corridor(corridor_file)
    deployment = Deployment(prefix.resolve(), broker, broker_port, coordinator, bind)
    deployment.add(corridor)
    first = next(signal.id for signal in corridor.signals if signal.control != "agency")
    print(f"Wrote {deployment.written} files under {prefix / 'etc'}, and kept {deployment.kept}.")
    print(f"On the server: systemctl enable --now tscs-coordinator@{coordinator}")
    print(f"At a signal:   systemctl enable --now tscs-edge@{corridor.id}-{first}")
    if deployment.console_port:
        secrets = prefix / "etc" / "tscs" / f"coordinator-{coordinator}" / "secrets"
        print(
            f"The console:   http://127.0.0.1:{deployment.console_port}/ on the server, with the passwords in {secrets}"
        )
    warn(deployment.warnings())


def register(app: typer.Typer, sim: typer.Typer) -> None:
    app.command()(install)
