"""Small SUMO scenarios, made with SUMO's own netgenerate."""

import subprocess
from pathlib import Path
from statistics import fmean
from xml.etree import ElementTree

import sumo

# Two signals, A0 and B0, on a street that runs east, each with a cross street.
STREET = ("--grid", "--grid.x-number=2", "--grid.y-number=1", "--grid.length=250", "--grid.attach-length=200")
TRIPS = {
    ("left0A0", "B0right0"): 400,
    ("right0B0", "A0left0"): 300,
    ("left0A0", "A0top0"): 60,
    ("right0B0", "B0bottom1"): 60,
    ("top0A0", "A0bottom0"): 120,
    ("bottom0A0", "B0right0"): 60,
    ("top1B0", "A0left0"): 80,
    ("bottom1B0", "B0top1"): 100,
}


def _run(program, *arguments):
    command = [Path(sumo.SUMO_HOME) / "bin" / program, "--no-warnings", *arguments]
    subprocess.run(list(map(str, command)), check=True, capture_output=True)


def write_scenario(folder, *options, begin=0, seconds=600, step=1, additional="", walkers=False):
    folder.mkdir(parents=True, exist_ok=True)
    _run("netgenerate", *STREET, "--tls.set=A0,B0", *options, "-o", folder / "street.net.xml")
    period = f'begin="{begin}" end="{begin + (seconds or 120)}"'
    flows = [
        f'<flow id="{a}{b}" from="{a}" to="{b}" {period} period="exp({vph / 3600})" departLane="best"/>'
        for (a, b), vph in TRIPS.items()
    ]
    if walkers:
        flows.append(
            f'<personFlow id="p" {period} period="20" departPos="180"><walk from="left0A0" to="A0B0"/></personFlow>'
        )
    (folder / "street.rou.xml").write_text(f"<routes>{''.join(flows)}</routes>")
    (folder / "street.add.xml").write_text(f"<additional>{additional}</additional>")
    end = f'<end value="{begin + seconds}"/>' if seconds else ""
    (folder / "street.sumocfg").write_text(
        '<configuration><net-file value="street.net.xml"/><route-files value="street.rou.xml"/>'
        f'<additional-files value="street.add.xml"/><begin value="{begin}"/>{end}'
        f'<step-length value="{step}"/></configuration>'
    )
    return folder / "street.sumocfg"


def plain_delay_s(config, seed=1):
    """Per trip, by SUMO alone."""
    trips = config.with_name("plain.xml")
    _run(
        "sumo", "-c", config, "--seed", seed, "--tripinfo-output", trips, "--tripinfo-output.write-undeparted"
    )
    found = ElementTree.parse(trips).findall("tripinfo")
    return fmean(float(each.get("timeLoss")) + float(each.get("departDelay")) for each in found)
