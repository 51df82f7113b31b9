import asyncio
import gc

import aiomqtt
import msgspec
import psutil
import pytest
from msgspec import structs

from corridor.errors import InputError
from protocols import mqtt
from protocols.mqtt import MqttLink, MqttSettings, retry_delay_s
from protocols.transport import Publication
from sim.broker import EmbeddedBroker, Mosquitto, free_port
from tests.support.needs import program
from tests.support.waiting import running, until


@pytest.fixture(params=["amqtt", "mosquitto"])
async def broker(request):
    if request.param == "mosquitto":
        program("mosquitto")
    async with EmbeddedBroker() if request.param == "amqtt" else Mosquitto() as started:
        yield started


def echo(settings):
    heard = []
    return MqttLink(settings, "echo", ["t/+"], heard.append), heard


async def test_messages_arrive_whole_and_in_order(broker):
    link, heard = echo(broker.settings)
    sent = [Publication(f"t/{n}", bytes([n]) * n * 20) for n in range(100)]
    async with running(link.run()):
        await link.wait_connected()
        link.publish(Publication("elsewhere", b"x"), *sent)
        await link.flush()
        assert link.counters["sent"] == 101
        await until(lambda: len(heard) == 100)
    assert heard == sent


async def test_it_subscribes_again_after_a_broker_restart(broker, caplog):
    link, heard = echo(broker.settings)
    async with running(link.run()):
        for restart in range(3):
            await link.wait_connected()
            assert link.problems() == []
            link.publish(Publication("t/up", b""))
            await until(lambda restart=restart: len(heard) > restart)
            await broker.stop()
            await until(lambda: not link.connected)
            assert str(broker.port) in link.problems()[0]
            link.publish(Publication("t/down", b""))
            await link.flush()
            await broker.start()
    assert [each.topic for each in heard] == ["t/up"] * 3
    assert link.counters["dropped"] == 3
    gc.collect()
    assert "never retrieved" not in caplog.text


async def test_a_retained_message_is_not_delivered(broker):
    async with aiomqtt.Client("127.0.0.1", broker.port) as other:
        await other.publish("t/old", b"stale", qos=1, retain=True)
    link, heard = echo(broker.settings)
    async with running(link.run()):
        await until(lambda: link.counters["dropped"])
    assert heard == []


async def test_a_full_queue_drops_the_oldest(broker, monkeypatch):
    monkeypatch.setattr(mqtt, "QUEUE_MESSAGES", 50)
    link, heard = echo(broker.settings)
    async with running(link.run()):
        await link.wait_connected()
        link.publish(*(Publication(f"t/{n}", b"") for n in range(80)))
        await until(lambda: len(heard) == 50)
    assert (heard[0].topic, heard[-1].topic, link.counters["dropped"]) == ("t/30", "t/79", 30)


async def test_a_broker_that_accepts_but_never_answers_costs_no_sockets_and_is_outlived():
    async def say_nothing(reader, writer):
        await reader.read()
        writer.close()

    port = free_port()
    silent = await asyncio.start_server(say_nothing, "127.0.0.1", port)
    link, _ = echo(MqttSettings(port=port, timeout_s=0.3, max_retry_s=0.01))
    descriptors, tasks = psutil.Process().num_fds(), len(asyncio.all_tasks())
    async with running(link.run()):
        await until(lambda: link.counters["failures"] >= 8)
        assert "did not answer" in link.problems()[0]
        assert psutil.Process().num_fds() <= descriptors + 4
        assert len(asyncio.all_tasks()) <= tasks + 5
        silent.close()
        async with EmbeddedBroker(port):
            await until(lambda: link.connected)


async def test_a_bug_in_the_receiver_is_not_hidden(broker):
    link = MqttLink(broker.settings, "buggy", ["t"], lambda _: 1 / 0)
    task = asyncio.create_task(link.run())
    await link.wait_connected()
    link.publish(Publication("t", b""))
    with pytest.raises(ZeroDivisionError):
        await task


async def test_two_clients_of_one_name_are_told_so():
    program("mosquitto")
    async with Mosquitto() as broker:
        (first, _), (second, _) = echo(broker.settings), echo(broker.settings)
        async with running(first.run(), second.run()):
            assert await until(lambda: "same name" in first.last_error + second.last_error)


def test_the_retry_delay_doubles_is_capped_and_varies():
    assert 0.125 <= retry_delay_s(0, 10) <= 0.25
    assert 1 <= retry_delay_s(3, 10) <= 2
    late = {retry_delay_s(10**6, 10) for _ in range(50)}
    assert len(late) > 40
    assert 5 <= min(late) <= max(late) <= 10


def test_tls_is_on_unless_the_broker_is_local():
    assert (MqttSettings().uses_tls, MqttSettings().broker_port) == (False, 1883)
    assert not MqttSettings(host="::1").uses_tls
    assert MqttSettings(ca_file="ca.pem").uses_tls
    remote = MqttSettings(host="broker.example")
    assert (remote.uses_tls, remote.broker_port) == (True, 8883)
    assert not structs.replace(remote, tls=False).uses_tls


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"password_file": "p"}, "needs a username"),
        ({"key_file": "k"}, "needs a cert_file"),
        ({"tls": False, "ca_file": "c"}, "tls is false"),
        ({"host": "broker:8883"}, "key of its own"),
        ({"host": "a..b"}, "neither"),
        ({"password": "in the clear"}, "unknown field"),
    ],
)
def test_contradictory_settings_are_refused(table, cause):
    with pytest.raises(msgspec.ValidationError, match=cause):
        msgspec.convert(table, MqttSettings)


@pytest.mark.parametrize("key", ["ca_file", "cert_file"])
@pytest.mark.parametrize("content", [None, "", "not a certificate"])
def test_a_bad_certificate_file_is_named_at_start(tmp_path, key, content):
    if content is not None:
        (tmp_path / "bad.pem").write_text(content)
    with pytest.raises(InputError, match=r"bad\.pem"):
        MqttLink(MqttSettings(**{key: "bad.pem"}), "c", [], print, tmp_path)
