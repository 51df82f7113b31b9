"""The paper's Table 2 on Camelback, as `tscs sim study` makes it: python -m benchmarks.paper"""

from benchmarks.corridors import CACHE, load_benchmark
from benchmarks.tables import table
from sim.bench.spec import RunSpec
from sim.scenario import Scenario
from sim.study import HEAD, study

SHARES_PCT = (10, 70)


def results():
    scenario = Scenario(corridor=load_benchmark("camelback"))
    spec = RunSpec(scenario=scenario).with_scheme("plan")
    cells = study(spec, [1], SHARES_PCT, CACHE.parent / "study", lambda _: None)
    setting = (
        f"Change in control delay on Camelback under `plan`: street conditions, with loops, "
        f"{scenario.measured_s // 60} minutes after {scenario.warmup_minutes} of warm-up, seed 1."
    )
    return f"{setting}\n\n{table(HEAD, (cell.row() for cell in cells))}"


if __name__ == "__main__":
    print(results())
