"""The phases behind a real MAP's signal groups, and the settings and the probe that concern them."""

import pytest

from corridor.errors import InputError
from corridor.files import EXAMPLE_FILE
from edge_agent.broadcast.groups import SiteMap
from edge_agent.commissioning.spat import SpatSources
from edge_agent.radio import RadioSettings
from edge_agent.radio.broadcast_settings import GroupSettings
from edge_agent.settings import load_site
from protocols import j2735
from tests.support.broadcasting import own_map, real_map
from tests.support.cabinet import CORRIDOR, EIGHT_PHASE
from tests.support.junction import with_permitted_lefts
from tests.support.messages import sample_rows

SEND = 'roadside.send.host = "127.0.0.1"\n'


def groups_of(datagram, map_id, signal=EIGHT_PHASE, chosen=()):
    site = SiteMap(CORRIDOR, signal, RadioSettings(intersection_id=map_id), dict(chosen))
    _, body, start, end = j2735.unwrap(datagram)
    site.on_map(body[start:end], 1.0)
    return {each.number: each[1:] for each in site.groups}


def test_a_group_has_its_phase_only_where_the_corridor_file_agrees():
    """Tucson's MAP puts one of the southbound left-turn lanes in the eastbound arrow's group, 5."""
    found = groups_of(real_map(26807), 26807)
    assert found == {number: (number, None) for number in (1, 2, 3, 4, 6, 7, 8)} | {5: (None, None)}
    assert groups_of(real_map(26807), 26807, chosen={5: GroupSettings(protected=5)})[5] == (5, None)


def test_a_map_whose_streets_have_other_phases_gets_no_colours():
    """In Colorado's, phases 2 and 6 run north and south."""
    assert set(groups_of(real_map(12111), 12111).values()) == {(None, None)}


def test_a_left_arrow_also_has_the_phase_that_permits_its_turn():
    found = groups_of(own_map(), EIGHT_PHASE.id, with_permitted_lefts(EIGHT_PHASE))
    assert (found[5], found[1], found[2]) == ((5, 2), (1, 6), (2, None))


def site_with(folder, text):
    path = folder / "edge.toml"
    path.write_text(f'corridor = "{EXAMPLE_FILE}"\nsignal = {EIGHT_PHASE.id}\n{text}')
    return load_site(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[control.spat]", r"control.spat: it needs \[roadside.send\]"),
        (SEND + "[control.spat.groups]\n9 = { protected = 11 }", "groups.9: signal 3 has no phase 11"),
        (SEND + "[control.spat.groups]\n9 = {}", "needs a protected phase"),
        (SEND + "[control.priority]", "list the approaches"),
        (SEND + 'control.priority.bus = ["east"]', "no approach 'east'; it has EB, WB, NB, SB"),
        (SEND + 'roadside.send.protocol = "ntcip-1218"', "an SNMPv3 user is needed"),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        site_with(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "action"),
    [
        ("", ""),
        ('control.delivery = "phase-control"', "Our commands make its times false"),
        (SEND + "[control.spat]", "only one source"),
    ],
)
def test_the_probe_warns_of_a_real_controllers_own_spat(tmp_path, text, action):
    sources = SpatSources(site_with(tmp_path, f"control.sensing.radio.intersection_id = 6321\n{text}"))
    rows = [row for row in sample_rows("spat") if row["origin"] == "device"]
    for ours in (False, True):
        for row in rows:
            if (row["expected"]["intersections"][0]["id"]["id"] == 6321) == ours:
                sources.hear(bytes.fromhex(row["hex"]))
        found = [each.action for each in sources.findings() if "second source" in each.text]
        assert len(found) == ours
    assert action in found[0]
    assert bool(action) == bool(found[0])
