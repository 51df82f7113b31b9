"""What `tscs install` writes the first time, and keeps or warns of the second."""

import os

import pytest
from msgspec import structs

from coordinator.settings import load_centre
from corridor.errors import InputError
from edge_agent.settings import load_site
from tests.support.cabinet import CORRIDOR
from tscs.deployment import Deployment


def install(prefix, broker="127.0.0.1", bind=None):
    deployment = Deployment(prefix, broker, 8883, "main", bind)
    deployment.add(CORRIDOR)
    return " | ".join(deployment.warnings())


def test_a_new_site_begins_in_shadow_and_in_step(tmp_path):
    install(tmp_path)
    centre = load_centre(tmp_path / "etc/tscs/coordinator-main/coordinator.toml").settings
    assert (centre.default_directive, centre.corridors[0].tuning.chosen_scheme) == ("shadow", "in-step")
    assert load_site(tmp_path / "etc/tscs/edge-example-1/edge.toml").settings.control.delivery == "shadow"


@pytest.mark.parametrize(
    ("broker", "bind", "listener"),
    [
        ("127.0.0.1", None, "listener 8883 127.0.0.1"),
        ("signals.example.org", None, "listener 8883"),
        ("signals.example.org", "192.0.2.7", "listener 8883 192.0.2.7"),
    ],
)
def test_the_brokers_name_is_not_its_bind_address(tmp_path, broker, bind, listener):
    warnings = install(tmp_path, broker, bind)
    assert (tmp_path / "etc/mosquitto/conf.d/tscs.conf").read_text().splitlines()[0] == listener
    assert ("every address" in warnings) == (listener == "listener 8883") and "kept" not in warnings


def test_a_bind_address_that_is_a_name_is_refused(tmp_path):
    with pytest.raises(InputError, match="--bind"):
        install(tmp_path, bind="server")


def test_a_second_install_with_another_broker_says_what_it_kept(tmp_path):
    install(tmp_path)
    warnings = install(tmp_path, "signals.example.org")
    for words in ("tscs.conf was kept", "is not for signals.example.org", "name another broker"):
        assert words in warnings


def test_a_second_install_keeps_the_owner_and_mode_of_the_brokers_files(tmp_path):
    install(tmp_path)
    owner = 12_345 if os.geteuid() == 0 else os.geteuid()
    files = [tmp_path / "etc/mosquitto/tscs" / name for name in ("acl", "passwords")]
    for path in files:
        os.chown(path, owner, -1)
        path.chmod(0o640)
    install(tmp_path)
    assert {(path.stat().st_uid, path.stat().st_mode & 0o777) for path in files} == {(owner, 0o640)}


def test_a_signal_that_is_left_to_the_agency_gets_no_edge_and_no_password(tmp_path):
    signals = (structs.replace(CORRIDOR.signals[0], control="agency"), *CORRIDOR.signals[1:])
    Deployment(tmp_path, "127.0.0.1", 8883, "main").add(structs.replace(CORRIDOR, signals=signals))
    assert sorted(each.name[-1] for each in tmp_path.glob("etc/tscs/edge-*")) == ["2", "3", "4"]
    assert "edge-example-1" not in (tmp_path / "etc/mosquitto/tscs/passwords").read_text()
