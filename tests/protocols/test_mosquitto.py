"""The access list, passwords and certificate, on real Mosquitto."""

import asyncio
import contextlib
import subprocess

import pytest
from msgspec import structs

from protocols import mosquitto, mqtt
from protocols.certificate import new_certificate
from protocols.mqtt import MqttLink, MqttSettings
from protocols.transport import Publication
from sim.broker import Mosquitto
from tests.support.arterial import arterial
from tests.support.needs import program
from tests.support.waiting import running, until

CORRIDORS = {"a": "north", "b": "north", "c": "south"}
USERS = ["coordinator-north", "coordinator-south", *(f"edge-{c}-{n}" for c in CORRIDORS for n in (1, 2))]
LEAVES = ("forecast", "status", "discharge", "plan")
TOPICS = [
    *(f"tscs/v1/{c}/call" for c in CORRIDORS),
    *(f"tscs/v1/{c}/{n}/{leaf}" for c in CORRIDORS for n in (1, 2) for leaf in LEAVES),
]


@pytest.fixture
async def broker(tmp_path):
    program("mosquitto")
    rules = [mosquitto.access_list(structs.replace(arterial(2), id=c), by) for c, by in CORRIDORS.items()]
    # One more user sees everything, to show what the broker let through.
    (tmp_path / "acl").write_text("".join(rules) + "user witness\ntopic readwrite #\n")
    lines = []
    for user in (*USERS, "witness"):
        (tmp_path / user).write_text(password := mosquitto.new_password())
        lines.append(mosquitto.password_line(user, password))
    (tmp_path / "passwords").write_text("\n".join(lines) + "\n")
    certificate = new_certificate("127.0.0.1")
    (tmp_path / "broker.crt").write_bytes(certificate.certificate_pem)
    (tmp_path / "broker.key").write_bytes(certificate.key_pem)
    async with Mosquitto(options=mosquitto.listener_options(tmp_path)) as started:
        yield started


@pytest.fixture
def client(broker, tmp_path):
    def make(user, client_id=None, **changes):
        settings = MqttSettings(port=broker.port, ca_file="broker.crt", username=user, password_file=user)
        heard = []
        link = MqttLink(
            structs.replace(settings, **changes), client_id or user, ["#"], heard.append, tmp_path
        )
        return link, heard

    return make


@contextlib.asynccontextmanager
async def connected(*links):
    async with running(*(link.run() for link in links)):
        await until(lambda: all(link.connected for link in links))
        yield


@pytest.mark.parametrize(
    ("user", "allowed"),
    [
        ("edge-a-1", ["a/1/forecast", "a/1/status", "a/1/discharge"]),
        ("coordinator-south", ["c/call", "c/1/plan", "c/2/plan"]),
        ("coordinator-north", ["a/call", "b/call", "a/1/plan", "a/2/plan", "b/1/plan", "b/2/plan"]),
    ],
)
async def test_each_user_publishes_on_its_own_topics_and_no_others(client, user, allowed):
    (sender, _), (witness, heard) = client(user), client("witness")
    last = Publication(f"tscs/v1/{allowed[0]}", b"last")
    async with connected(sender, witness):
        sender.publish(*(Publication(topic, b"") for topic in TOPICS), last)
        await until(lambda: last in heard)
    assert [each.topic.removeprefix("tscs/v1/") for each in heard[:-1]] == allowed


async def test_an_edge_hears_its_own_plan_and_corridor_alone(client):
    (edge, heard), (witness, _) = client("edge-a-1"), client("witness")
    last = Publication("tscs/v1/a/call", b"last")
    async with connected(edge, witness):
        witness.publish(*(Publication(topic, b"") for topic in TOPICS), last)
        await until(lambda: last in heard)
    topics = [each.topic.removeprefix("tscs/v1/") for each in heard[:-1]]
    assert topics == ["a/call", "a/1/discharge", "a/1/plan", "a/2/discharge"]


async def test_a_subscription_that_is_granted_and_then_withheld_is_reported(
    broker, client, tmp_path, monkeypatch
):
    monkeypatch.setattr(mqtt, "SILENCE_S", 0)
    settings = MqttSettings(
        port=broker.port, ca_file="broker.crt", username="edge-a-1", password_file="edge-a-1"
    )
    topics, heard = ["tscs/v1/a/2/plan", "tscs/v1/a/+/discharge", "tscs/v1/a/call"], []
    edge, (witness, _) = MqttLink(settings, "edge", topics, heard.append, tmp_path), client("witness")
    async with connected(edge, witness):
        witness.publish(*(Publication(topic.replace("+", "2"), b"") for topic in topics))
        await until(lambda: len(heard) == 2)
        (problem,) = edge.problems()
    assert "nothing has come on tscs/v1/a/2/plan;" in problem and "access list" in problem


async def test_an_edge_with_anothers_client_id_does_not_disconnect_it(client):
    (first, heard), (second, _) = client("edge-a-1"), client("edge-a-2", client_id="edge-a-1")
    async with connected(first), connected(second):
        second.publish(Publication("tscs/v1/a/2/discharge", b""))
        await until(lambda: heard)
    assert first.counters["failures"] == 0


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"password_file": "edge-a-2"}, "Not authorized"),
        ({"username": None, "password_file": None}, "Not authorized"),
        ({"ca_file": "other.crt"}, "CERTIFICATE_VERIFY_FAILED"),
        ({"ca_file": None, "tls": True}, "CERTIFICATE_VERIFY_FAILED"),
        ({"host": "localhost"}, "mismatch"),
        ({"ca_file": None, "timeout_s": 1}, "did not answer"),
    ],
    ids=["password", "anonymous", "certificate", "system-authorities", "host-name", "no-tls"],
)
async def test_a_connection_that_is_not_in_order_fails_with_its_cause(client, tmp_path, changes, cause):
    (tmp_path / "other.crt").write_bytes(new_certificate("127.0.0.1").certificate_pem)
    link, _ = client("edge-a-1", **changes)
    async with running(link.run()):
        await until(lambda: link.counters["failures"])
    assert link.counters["connections"] == 0
    assert cause in link.problems()[0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
async def test_a_certificate_saved_on_windows_serves(client, tmp_path, encoding):
    text = (tmp_path / "broker.crt").read_text().replace("\n", "\r\n")
    (tmp_path / "saved.crt").write_bytes(text.encode(encoding))
    link, _ = client("edge-a-1", ca_file="saved.crt")
    async with connected(link):
        assert link.counters["failures"] == 0


async def test_an_agencys_own_client_certificate_and_mosquitto_passwd_serve(broker, client, tmp_path):
    def prepare():
        request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=edge"
        for command in (
            [program("openssl"), *request.split(), "-keyout", "client.key", "-out", "client.crt"],
            [program("mosquitto_passwd"), "-b", "passwords", "edge-a-1", "changed-by-hand"],
        ):
            subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
        (tmp_path / "edge-a-1").write_text("changed-by-hand\n")

    await asyncio.to_thread(prepare)
    await broker.stop()
    options = f"{mosquitto.listener_options(tmp_path)}cafile {tmp_path}/client.crt\nrequire_certificate true"
    with_it, _ = client("edge-a-1", cert_file="client.crt", key_file="client.key")
    without, _ = client("edge-a-2", timeout_s=1)
    async with Mosquitto(broker.port, options), connected(with_it), running(without.run()):
        await until(lambda: without.counters["failures"])
    assert without.counters["connections"] == 0
