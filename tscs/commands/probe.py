"""`tscs probe`: the commissioning check."""

import asyncio
import json
from typing import Annotated

import typer

from tscs.terminal import Settings, print_table


def probe(
    config: Settings,
    seconds: Annotated[int, typer.Option(min=1, max=900, help="How long to watch detectors and radio.")] = 20,
    bench: Annotated[
        bool,
        typer.Option(
            "--bench", help="Take control for some minutes, to try the firmware. Never on a street."
        ),
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
) -> None:
    """Check the controller, roadside unit and broker named in an edge's settings. Only --bench writes."""
    from edge_agent import commissioning
    from edge_agent.settings import load_site
    from protocols.service import configure_logging

    configure_logging("error")  # The findings say what the log would.
    site = load_site(config)
    if bench:
        controller = site.settings.controller
        typer.confirm(
            f"This writes a spare pattern to the controller at {controller.host}:{controller.port}, runs its phases "
            "in another order, and then puts everything back.\nIs it on a bench, with no signal on a street?",
            abort=True,
            err=True,
        )
        findings = asyncio.run(commissioning.try_on_bench(site, lambda text: typer.echo(text, err=True)))
    else:
        findings = asyncio.run(commissioning.probe(site, seconds))
    problems = sum(bool(each.action) for each in findings)
    if as_json:
        print(json.dumps({"format": 1, "findings": [each._asdict() for each in findings]}))
    else:
        rows = [
            row
            for each in findings
            for row in (("!" * bool(each.action), each.topic, each.text), ("", "", each.action))
            if row[2]
        ]
        print_table(("", "Topic", "Finding"), rows, labels=3)
        print(f"\nFindings that need attention: {problems}.")
    raise typer.Exit(problems > 0)


def register(app: typer.Typer, sim: typer.Typer) -> None:
    app.command()(probe)
