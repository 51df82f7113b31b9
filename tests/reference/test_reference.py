import pytest

from tests.reference.run import FEWEST_SECONDS, SCHEMES, expected, first_difference, run


@pytest.mark.parametrize("scheme", SCHEMES)
def test_forecasts_plans_and_commands_are_as_stored(scheme):
    steady_s, stored = expected(scheme)
    assert steady_s >= FEWEST_SECONDS and {line[2] for line in stored} == {"Forecast", "PlanOrder", "command"}
    pair = first_difference(stored, [line for line in run(scheme)[1] if line[0] <= steady_s])
    assert pair is None, (
        f"Control has changed.\nStored: {pair[0]}\nNow:    {pair[1]}\n"
        "If that is meant, measure it, then run: python -m tests.reference.run"
    )


def test_a_rounding_step_passes_and_any_other_change_fails():
    stored = [[5, 1, "Forecast", {"EBT": [True, 3.2]}], [6, 1, "command", {"1.1.5.1.4.1": 34}]]
    assert first_difference(stored, [[5, 1, "Forecast", {"EBT": [True, 3.3]}], stored[1]]) is None
    assert first_difference(stored, [[5, 1, "Forecast", {"EBT": [True, 3.4]}], stored[1]])[0] == stored[0]
    assert first_difference(stored, [stored[0], [7, *stored[1][1:]]])[0] == stored[1]
    assert first_difference(stored, [stored[0], [6, 1, "command", {"1.1.5.1.4.1": 35}]])[0] == stored[1]
    assert first_difference(stored, stored[:1]) == [stored[1], None]
