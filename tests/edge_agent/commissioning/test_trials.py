"""`tscs probe --bench`, on simulated time, against firmware that does and does not behave."""

import pytest

from edge_agent.commissioning.trials import Trials
from protocols.ntcip import objects as ntcip
from tests.support.cabinet import CORRIDOR, NO_PREEMPT, Roadside


def stored(site):
    database = site.controller.database
    return {oid: value for oid, value in database.values.items() if database.rules[oid].kind != "control"}


async def try_out(site, each_pause=lambda: None):
    async def pause():
        site.run(0.5)
        each_pause()

    before = stored(site)
    try:
        return await Trials(site, site.filed, site.settings, site.clock, pause, lambda _: None).run()
    finally:
        assert stored(site) == before
        assert (site.command, site.masks, site.read(ntcip.DB_CREATE_TRANSACTION)) == (0, (0, 0, 0, 0), 1)


def claims(findings, verdict):
    return [each.text.partition(":")[0] for each in findings if each.topic == verdict]


@pytest.mark.parametrize("options", [{}, {"transaction_required": True, "v02_only": True, "max_objects": 8}])
async def test_sound_firmware_passes_every_trial(options):
    findings = await try_out(Roadside("shadow", **options))
    assert len(claims(findings, "pass")) == len(findings) == 8, findings


@pytest.mark.parametrize("signal", CORRIDOR.signals)
async def test_no_layout_of_rings_fails_by_itself(signal):
    findings = await try_out(Roadside("shadow", signal, filed=signal))
    assert claims(findings, "FAIL") == [] and len(claims(findings, "pass")) >= 7, findings


@pytest.mark.parametrize(
    ("option", "claim"),
    [
        ("call_extends", "a standing call extends a green"),
        ("cycle_zero_keeps_sequence", "cycle 0 keeps the sequence"),
        ("cycle_zero_keeps_modes", "cycle 0 keeps the split modes"),
        ("force_off_clears", "a force-off clears itself"),
    ],
)
async def test_each_departure_fails_its_own_trial(option, claim):
    assert claims(await try_out(Roadside("shadow", **{option: False})), "FAIL") == [claim]


async def test_a_backup_timer_that_another_manager_restarts_fails():
    site = Roadside("shadow")
    assert claims(await try_out(site, lambda: site.write(*NO_PREEMPT)), "FAIL") == ["the backup timer lapses"]


async def test_an_interruption_puts_everything_back():
    site = Roadside("shadow")
    site.write((*ntcip.SPLIT_MODE, 16, 3), 7)  # Some firmware omits the phases of an empty table.

    def interrupt():
        if site.greens[3:] and site.command and site.masks.call:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        await try_out(site, interrupt)


@pytest.mark.parametrize(
    ("options", "words"), [({"stuck_detectors": (2,)}, "on a street"), ({"backup_time_s": 0}, "timer is off")]
)
async def test_nothing_is_written_under_traffic_or_to_an_unfit_controller(options, words):
    site = Roadside("shadow", **options)
    (finding,) = await try_out(site)
    assert words in finding.text and site.written == []
