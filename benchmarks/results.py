"""Remeasure docs/results.md and the README's headline: python -m benchmarks.results [SECTION ...]

Each section is the Markdown that one function returns, set between `<!-- results:NAME -->` and `<!-- /results -->`.
If the function's module has a METHOD, that text comes first. Sections run in order of importance, each in a process
of its own. One that this code has already measured is not measured again, and finished runs are kept in any case.
"""

import argparse
import hashlib
import importlib
import importlib.metadata
import os
import platform
import re
import subprocess
import sys
import textwrap
import time
from pathlib import Path

from benchmarks.corridors import CACHE, DATA
from corridor.text import write_atomic

ROOT = Path(__file__).resolve().parents[1]
PAGES = (ROOT / "docs" / "results.md", ROOT / "README.md")
PACKAGES = ("benchmarks", "coordinator", "corridor", "edge_agent", "protocols", "sim", "tscs")
SECTIONS = {
    "machine": "results.machine",
    "ladder": "delay.ladder",
    "headline": "delay.headline",
    "sources": "delay.sources",
    "unseen": "delay.unseen",
    "busy": "delay.busy",
    "demand": "delay.changing_demand",
    "rivals": "delay.rivals",
    "scenarios": "scenarios.cologne",
    "scenarios-us82": "scenarios.us82",
    "holds": "delay.holds",
    "grid": "grid.results",
    "paper": "paper.results",
    "calibration": "calibration.results",
    "queues": "queues.results",
    "detectors": "detectors.results",
    "model": "model.results",
    "faults": "faults.results",
    "spat": "spat.results",
    "priority": "priority.results",
    "edge": "edge.results",
    "optimizer": "optimizer.results",
    "speed": "speed.results",
    "logs": "logs.results",
    "every-corridor": "every_corridor.results",
    "dead-edge": "every_corridor.dead_edge",
    "before-after": "before_after.results",
    "console": "console.results",
    "city": "city.results",
    "cluster": "city.cluster",
}


def machine():
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return (
        f"The figures were measured on {os.cpu_count()} cores ({model[1] if model else platform.machine()}), "
        f"with Python {platform.python_version()} and SUMO {importlib.metadata.version('libsumo')}."
    )


def unmeasured(name):
    return f"This has not been measured with the present code. Run `make results SECTIONS={name}`."


def with_section(page, name, text):
    """The page, with `text` between the markers of that name. A page without them is returned as it is."""
    between = re.compile(rf"(<!-- results:{re.escape(name)} -->\n).*?(<!-- /results -->)", re.DOTALL)
    return between.sub(lambda found: f"{found[1]}\n{text.strip()}\n\n{found[2]}", page)


def _wrapped(text):
    blocks = (each.strip("\n") for each in text.split("\n\n"))
    return "\n\n".join(
        block
        if re.search(r"(?m)^(\||- |```)", block)
        else textwrap.fill(" ".join(block.split()), 120, break_long_words=False, break_on_hyphens=False)
        for block in blocks
        if block.strip()
    )


def _measure(name, path):
    module_name, function = SECTIONS[name].split(".")
    module = importlib.import_module(f"benchmarks.{module_name}")
    write_atomic(path, _wrapped(f"{getattr(module, 'METHOD', '')}\n\n{getattr(module, function)()}"))


def _code_version():
    digest = hashlib.sha256()
    for file in sorted(file for package in PACKAGES for file in (ROOT / package).rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


def _publish(name, text):
    pages = {path: path.read_text(encoding="utf-8") for path in PAGES}
    holders = [path for path, page in pages.items() if f"<!-- results:{name} -->" in page]
    for path in holders:
        write_atomic(path, with_section(pages[path], name, text))
    if not holders:
        print(f"warning: no page has the line <!-- results:{name} -->", file=sys.stderr)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", choices=[[], *SECTIONS], help="by default, all")
    parser.add_argument("--again", action="store_true", help="measure even what this code has measured")
    parser.add_argument(
        "--into", type=Path, help="write the one section named to this file, and change no page"
    )
    options = parser.parse_args()
    if not DATA.is_dir():
        sys.exit(f"error: the reference data is not in {DATA}; docs/results.md says where it comes from")
    if options.into:
        _measure(*options.sections, options.into)
        return
    folder = CACHE.parent / "results" / _code_version()
    folder.mkdir(parents=True, exist_ok=True)
    chosen, failed = {*(options.sections or SECTIONS)}, []
    chosen |= {"headline"} if "ladder" in chosen else set()
    for name in (each for each in SECTIONS if each in chosen):
        path, began_s = folder / f"{name}.md", time.monotonic()
        if options.again:
            path.unlink(missing_ok=True)
        if not path.exists():
            print(f"{name}: measuring", flush=True)
            command = [sys.executable, "-m", "benchmarks.results", name, "--into", str(path)]
            subprocess.run(command, env={**os.environ, "OPENBLAS_NUM_THREADS": "1"}, check=False)
        failed += [] if path.exists() else [name]
        _publish(name, path.read_text(encoding="utf-8") if path.exists() else unmeasured(name))
        print(
            f"{name}: {'written' if path.exists() else 'FAILED'}, {time.monotonic() - began_s:.0f} s",
            flush=True,
        )
    if failed:
        sys.exit(f"error: these sections failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
