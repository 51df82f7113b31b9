import asyncio
import io
import json
import logging
import math
import os
import signal
import socket

import pytest
import structlog

from corridor.errors import InputError
from protocols.service import (
    Metric,
    Service,
    ServiceSettings,
    configure_logging,
    counter_metrics,
    lifecycle,
    read_secret,
    state_directory,
)
from protocols.service.metrics import render
from tests.support.waiting import http_get

ANY_PORT = ServiceSettings(port=0)


@pytest.fixture
def json_logs(capsys, monkeypatch):
    """Call it to configure logging; it gives a function that returns the lines so far."""
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)

    def configure(level):
        configure_logging(level)
        return lambda: [json.loads(line) for line in capsys.readouterr().err.splitlines()]

    yield configure
    logging.captureWarnings(False)
    structlog.reset_defaults()


@pytest.fixture
def supervisor(tmp_path_factory, monkeypatch):
    """Gives the notifications that have come since it was last called."""
    path = str(tmp_path_factory.mktemp("n") / "socket")
    monkeypatch.setenv("NOTIFY_SOCKET", path)
    monkeypatch.setenv("WATCHDOG_USEC", "4000")

    def heard():
        try:
            return [channel.recv(100).decode(), *heard()]
        except BlockingIOError:
            return []

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(path)
        channel.setblocking(False)
        yield heard


def test_our_logs_and_a_librarys_are_json_lines(json_logs):
    lines = json_logs("info")
    structlog.get_logger().debug("hidden")
    structlog.get_logger().info("mode_changed", signal=7, reason="a\nb\x1b[31m")
    logging.getLogger("library").info("hidden")
    logging.getLogger("library").warning("%d left", 3)
    ours, theirs = lines()
    assert ours.pop("time").endswith("Z")
    assert ours == {"event": "mode_changed", "level": "info", "signal": 7, "reason": "a\nb\x1b[31m"}
    assert (theirs["event"], theirs["logger"], theirs["level"]) == ("3 left", "library", "warning")


@pytest.mark.parametrize("text", ["swordfish-1", "sword\\fish'\"ü"])
def test_a_secret_reaches_no_log_by_any_route(json_logs, tmp_path, text):
    lines = json_logs("debug")
    (tmp_path / "password").write_text(text)
    secret = read_secret("password", tmp_path)
    log = structlog.get_logger()
    log.info(f"got {secret}", nested={"a": [secret]}, raw=secret.encode(), error=KeyError(secret))
    try:
        raise ValueError(secret)
    except ValueError:
        log.exception("failed")
        logging.getLogger("library").exception("bad %r", secret)
    written = lines()
    assert len(written) == 3
    assert all("[secret]" in str(line) and "sword" not in str(line) for line in written)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_secret_is_the_same_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "secret").write_bytes("open sesame\r\n\r\n".encode(encoding))
    assert read_secret("secret", tmp_path) == "open sesame"


def test_a_systemd_credential_comes_before_a_file(tmp_path, monkeypatch):
    (tmp_path / "credentials").mkdir()
    (tmp_path / "credentials/one").write_text("from systemd")
    (tmp_path / "one").write_text("from a file")
    (tmp_path / "two").write_text("from a file")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path / "credentials"))
    assert (read_secret("one", tmp_path), read_secret("two", tmp_path)) == ("from systemd", "from a file")
    (tmp_path / "credentials/secrets_three").write_text("from a loaded folder")
    assert read_secret("secrets/three", tmp_path) == "from a loaded folder"


@pytest.mark.parametrize("text", [None, "", " \n", "sword\nfish", "sword" * 1000])
def test_a_bad_secret_file_is_named_and_not_quoted(tmp_path, text):
    if text is not None:
        (tmp_path / "community").write_text(text)
    with pytest.raises(InputError, match="community") as refusal:
        read_secret("community", tmp_path)
    assert "sword" not in str(refusal.value).replace(str(tmp_path), "")


def test_the_state_directory_is_the_setting_then_systemds_then_beside_the_settings(tmp_path, monkeypatch):
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    assert state_directory(None, tmp_path) == tmp_path / "state"
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "unit"))
    assert state_directory(None, tmp_path) == tmp_path / "unit"
    assert state_directory("a/b", tmp_path) == tmp_path / "a/b"
    assert (tmp_path / "a/b").is_dir()


def test_metrics_are_grouped_typed_and_escaped():
    metrics = [
        *counter_metrics("x", {"bad-things": 2}, corridor='a"\\\n'),
        Metric("x_age_seconds", math.inf, help="Age"),
        *counter_metrics("x", {"bad-things": 3}, corridor="b"),
        Metric("x_up", True),
    ]
    assert [line for line in render(metrics).splitlines() if not line.endswith(" ")] == [
        "# TYPE x_bad_things_total counter",
        r'x_bad_things_total{corridor="a\"\\\n"} 2.0',
        'x_bad_things_total{corridor="b"} 3.0',
        "# HELP x_age_seconds Age",
        "# TYPE x_age_seconds gauge",
        "x_age_seconds +Inf",
        "# TYPE x_up gauge",
        "x_up 1.0",
    ]


async def test_health_follows_progress_and_problems(monkeypatch):
    async def health():
        status, text = await http_get(service.port, "/health")
        return status, json.loads(text)["problems"]

    problems = []
    async with Service("test", ANY_PORT, lambda: problems, lambda: [Metric("x", 1.5)]) as service:
        assert await health() == (503, ["starting"])
        service.progress()
        assert await health() == (200, [])
        assert {"x 1.5", "tscs_healthy 1.0"} <= set(
            (await http_get(service.port, "/metrics"))[1].splitlines()
        )
        problems.append("no broker")
        assert await health() == (503, ["no broker"])
        monkeypatch.setattr(lifecycle, "STALLED_S", 0)
        assert "no progress" in (await health())[1][0]


@pytest.mark.parametrize(
    ("sent", "answer"),
    [
        (b"GET /other HTTP/1.1\r\n\r\n", b"HTTP/1.1 404"),
        (b"POST /health HTTP/1.1\r\n\r\n", b"HTTP/1.1 405"),
        (b"\xff\x00\r\n\r\n", b"HTTP/1.1 405"),
        (b"GET /" + b"a" * 9000, b""),
        (b"GET /never-finished", b""),
    ],
    ids=["path", "method", "noise", "long", "unfinished"],
)
async def test_a_bad_request_is_refused_and_the_endpoint_goes_on(sent, answer, monkeypatch):
    async with Service("test", ANY_PORT) as service:
        with monkeypatch.context() as patch:
            if not answer:
                patch.setattr("protocols.service.endpoint.REQUEST_TIMEOUT_S", 0.3)
            reader, writer = await asyncio.open_connection("127.0.0.1", service.port)
            writer.write(sent)
            assert (await reader.read())[:12] == answer
            writer.close()
        assert (await http_get(service.port, "/metrics"))[0] == 200


async def test_a_port_in_use_is_named():
    async with Service("first", ANY_PORT) as first:
        with pytest.raises(InputError, match=f"{first.port}: Address already in use"):
            await Service("second", ServiceSettings(port=first.port)).__aenter__()


async def test_the_watchdog_is_fed_only_by_progress(supervisor):
    async with Service("test", ServiceSettings()) as service:
        await asyncio.sleep(0.02)
        assert supervisor() == []
        service.progress()
        assert supervisor() == ["READY=1", "WATCHDOG=1"]
        await asyncio.sleep(0.02)
        assert supervisor() == []
        service.progress()
        assert supervisor() == ["WATCHDOG=1"]


async def test_sigterm_ends_the_jobs_and_a_second_one_does_not_cut_the_clean_up_short(supervisor):
    steps = []

    async def job():
        try:
            os.kill(os.getpid(), signal.SIGTERM)
            await asyncio.Event().wait()
        finally:
            steps.append("job ended")

    async with Service("test", ServiceSettings()) as service:
        await service.run(job())
        os.kill(os.getpid(), signal.SIGTERM)
        await asyncio.sleep(0.02)
        steps.append("handed back")
    assert steps == ["job ended", "handed back"]
    assert supervisor() == ["STOPPING=1"]


async def test_a_failing_job_stops_the_service_with_its_error():
    async def failing():
        raise InputError("bad")

    async with Service("test", ServiceSettings()) as service:
        with pytest.raises(InputError, match="bad"):
            await service.run(asyncio.Event().wait(), failing())


def test_a_full_disk_costs_a_line_of_the_log_and_nothing_else(json_logs, monkeypatch):
    lines = json_logs("info")
    with (
        monkeypatch.context() as patch,
        io.TextIOWrapper(io.FileIO("/dev/full", "w"), write_through=True) as full,
    ):
        patch.setattr("sys.stderr", full)
        structlog.get_logger().info("lost")
    structlog.get_logger().info("kept")
    assert [each["event"] for each in lines()] == ["kept"]
