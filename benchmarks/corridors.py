"""The five benchmark corridors and some others, imported from the reference data beside the checkout."""

import functools
from pathlib import Path

from corridor.utdf import import_corridor, read_utdf

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
CACHE = Path("out/runs")  # finished runs, so that a benchmark resumes
BENCHMARKS = {
    "mcclintock": ("tempe_citywide_am.csv", (99, 114, 115, 116, 130)),
    "university": ("tempe_citywide_am.csv", (38, 39, 40, 41, 43, 44, 45, 46)),
    "rural": ("tempe_citywide_am.csv", (76, 82, 93, 94, 106, 113, 127)),
    "grand": ("us60_grand_ave_am.csv", (1, 9, 7, 11, 25, 13, 49)),
    "camelback": ("camelback_rd_am.csv", (1, 2, 3, 4)),
}
NAMES = tuple(BENCHMARKS)
# No setting was tuned on these, but the model of left turns with no arrow was fitted on Southern too.
UNSEEN = {
    "southern": ("tempe_citywide_am.csv", (120, 121, 122, 123, 124, 125, 127, 128, 129)),
    "guadalupe": ("tempe_citywide_am.csv", (178, 180, 181, 183, 184, 186, 188)),
    "mcclintock-north": ("tempe_citywide_am.csv", (51, 66, 525, 99)),
    "grand-northwest": ("us60_grand_ave_am.csv", (21, 46, 28, 26, 27, 31, 33, 34)),
}
# Most have a junction at or near capacity. The planner was mended on them, so they are not unseen.
BUSY = {
    "baseline-road": ("tempe_citywide_am.csv", (163, 165, 166, 168, 170)),
    "elliot": ("tempe_citywide_am.csv", (210, 213, 215, 216, 219)),
    "warner": ("tempe_citywide_am.csv", (228, 229, 231, 232, 236)),
    "priest": ("tempe_citywide_am.csv", (204, 221, 226, 229, 243)),
    "48th-street": ("tempe_citywide_am.csv", (84, 83, 107, 108, 118)),
    "rural-south": ("tempe_citywide_am.csv", (142, 147, 150, 165, 149, 174)),
    "broadway": ("tempe_citywide_am.csv", (85, 86, 87, 88, 89, 91)),
    "mill": ("tempe_citywide_am.csv", (71, 91, 117, 111, 124, 139)),
}
CORRIDORS = BENCHMARKS | UNSEEN | BUSY


@functools.cache
def utdf_file(name):
    return read_utdf(DATA / "corridors" / name)


def title(name):
    return name.replace("-", " ").capitalize().replace("Mcclintock", "McClintock")


def load_benchmark(name):
    file, signals = CORRIDORS[name]
    return import_corridor(utdf_file(file), signals, name=name).corridor
