"""Alarms from their cause to a webhook and a mail server of the test's own."""

import asyncio
import email.policy
import shutil
import ssl
from contextlib import closing
from types import SimpleNamespace

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as WebServer
from aiosmtpd.smtp import SMTP, AuthResult
from msgspec import structs

from coordinator.operations import queries
from coordinator.operations.alarms import Condition, disk_conditions
from coordinator.operations.digest import Digest
from coordinator.operations.notices import MailSettings, Notices, NotifySettings, WebhookSettings
from coordinator.operations.rows import Alarm
from protocols.certificate import new_certificate
from protocols.messages import EdgeAlarm, SensingHealth
from tests.support.cabinet import CORRIDOR
from tests.support.supervised import START_S, Centre

FLASH = {"mode": "manual", "reason": "the signal is in flash"}


@pytest.fixture
def centre(tmp_path):
    with closing(Centre(tmp_path / "history.sqlite")) as opened:
        yield opened


@pytest.mark.parametrize(
    ("fields", "kind", "after_s"),
    [
        (FLASH, "flash", 10),
        ({"mode": "preempted"}, "stuck-preempt", 310),
        ({"mode": "fallback", "reason": "the controller does not answer"}, "fallback", 70),
        ({"mode": "fallback", "alarms": (EdgeAlarm(kind="unfit", text="no backup timer"),)}, "unfit", 10),
        ({"alarms": (EdgeAlarm(kind="from-a-later-edge", text="x"),)}, "from-a-later-edge", 10),
        ({"sensing": SensingHealth(detector_faults={7: "dead"})}, "detector-7", 10),
        ({"silent": (1,)}, "silent", 50),
    ],
)
def test_each_cause_raises_one_alarm(centre, fields, kind, after_s):
    centre.run(400, **fields)
    assert [(each.signal, each.kind, each.raised_s - START_S) for each in centre.alarms] == [
        (1, kind, after_s)
    ]


def test_a_nearly_full_disk_is_an_alarm(monkeypatch, tmp_path):
    for free, kinds in ((3e9, []), (4e8, ["disk-full"])):
        monkeypatch.setattr(shutil, "disk_usage", lambda _, free=free: SimpleNamespace(total=1e10, free=free))
        assert [each.kind for each in disk_conditions(tmp_path)] == kinds


async def test_an_alarms_life_is_stored_and_outlasts_a_restart_and_a_silence(centre):
    centre.run(20, **FLASH)
    assert [each.id for each in centre.supervisor.acknowledge({1, 2}, "ann")] == [1]
    await centre.supervisor.flush()
    centre.close()
    centre.start()
    centre.run(100, silent=(1,))
    assert {kind for *_, kind in centre.supervisor.alarms.open} == {"flash", "silent"}
    centre.run(50)
    silence, flash = await queries.cleared_alarms(centre.supervisor, 10, None)
    times_s = [each - START_S for each in (flash.raised_s, flash.acknowledged_s, flash.cleared_s)]
    assert (silence.kind, flash.acknowledged_by, times_s) == ("silent", "ann", [10, 20, 130])


def test_a_dead_broker_is_one_alarm(centre):
    centre.run(60)
    centre.supervisor.connected = lambda: False
    centre.supervisor.own_conditions = lambda: [Condition("", None, "broker", "no connection", 20)]
    centre.run(600, silent=(1, 2, 3, 4))
    centre.supervisor.connected, centre.supervisor.own_conditions = lambda: True, tuple
    centre.run(10, silent=(1, 2, 3, 4))
    centre.run(60)
    assert [(each.kind, each.cleared_s is None) for each in centre.alarms] == [
        ("broker", True),
        ("broker", False),
    ]


def test_a_flapping_alarm_sends_few_notices_and_the_last_is_true():
    digest, told = Digest(), []
    for second in range(3 * 3600):
        if second < 7200 and second % 100 == 0:
            cleared_s = second if second % 200 else None
            digest.add(Alarm(second // 200, "c", 1, "flash", "", second, cleared_s=cleared_s), second)
        if alarms := digest.take(second):
            digest.sent(alarms, second)
            told += [(second, each.cleared_s is None) for each in alarms]
    assert [raised for _, raised in told] == [True, False] * (len(told) // 2)
    assert 4 <= len(told) <= 10 and told[0][0] == 5  # of 72 changes


class Mailbox:
    def __init__(self):
        self.messages, self.refusals = [], 1

    async def handle_DATA(self, _server, _session, envelope):  # noqa: N802
        self.refusals -= 1
        if self.refusals >= 0:
            return "451 Try again later"
        self.messages.append(
            (envelope.rcpt_tos, email.message_from_bytes(envelope.content, policy=email.policy.SMTP))
        )
        return "250 OK"


async def test_notices_are_retried_gathered_and_keep_text_as_text(tmp_path):
    posts, answers, mailbox, now = [], [500, 302, 204], Mailbox(), SimpleNamespace(s=START_S)

    async def hook(request):
        posts.append(await request.json())
        return web.Response(status=answers.pop(0), headers={"Location": "/"})

    app = web.Application()
    app.router.add_post("/", hook)
    name = 'Peña "St"\r\nBcc: x@example.org\r\n.\r\n<!channel>'
    corridor = structs.replace(CORRIDOR, signals=(structs.replace(CORRIDOR.signals[0], name=name),))
    mail = await asyncio.get_running_loop().create_server(
        lambda: SMTP(mailbox, hostname="test"), "127.0.0.1", 0
    )
    async with WebServer(app) as server, mail:
        settings = NotifySettings(
            webhooks=(WebhookSettings(url=str(server.make_url("/"))),),
            mail=MailSettings(
                host="127.0.0.1",
                port=mail.sockets[0].getsockname()[1],
                security="none",
                sender="tscs@example.org",
                to=("signals@example.org",),
            ),
        )
        notices = Notices(settings, tmp_path, "main", {"example": corridor}, lambda: now.s)
        for number in range(1, 1001):
            notices.on_alarm(Alarm(number, "example", number, "silent", name, now.s))
        failing = set()
        for _ in range(200):
            now.s += 1
            await notices.send_due()
            failing |= {each.kind for each in notices.conditions()}
    assert failing == {"notify-webhook-1", "notify-e-mail"} and not list(notices.conditions())
    assert len(posts) == 3 and posts[0] == posts[2]
    assert (posts[2]["raised"], posts[2]["alarms"][0]["text"]) == (1000, name) and "<" not in posts[2]["text"]
    ((recipients, message),) = mailbox.messages
    assert (recipients, message["Bcc"]) == (["signals@example.org"], None)
    assert message["Subject"] == "tscs main: alarms: 1000 raised"
    lines = message.get_content().splitlines()
    assert len(lines) == 51 and 'signal 1 Peña "St"' in lines[0] and "950 more" in lines[-1]


@pytest.mark.parametrize(("security", "trusted"), [("starttls", True), ("tls", True), ("starttls", False)])
async def test_a_password_goes_only_to_a_mail_server_that_is_trusted(
    tmp_path, monkeypatch, security, trusted
):
    certificate, logins, mailbox, now = (
        new_certificate("127.0.0.1"),
        [],
        Mailbox(),
        SimpleNamespace(s=START_S),
    )
    (tmp_path / "server.pem").write_bytes(certificate.certificate_pem + certificate.key_pem)
    (tmp_path / "ca.pem").write_bytes(
        (certificate if trusted else new_certificate("127.0.0.1")).certificate_pem
    )
    (tmp_path / "password").write_text("correct horse\r\n")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(tmp_path / "server.pem")

    def admit(_server, _session, _envelope, _mechanism, given):
        logins.append((given.login, given.password))
        return AuthResult(success=True)

    options = {"auth_require_tls": False} if security == "tls" else {"tls_context": context}
    async with await asyncio.get_running_loop().create_server(
        lambda: SMTP(mailbox, hostname="test", authenticator=admit, **options),
        "127.0.0.1",
        0,
        ssl=context if security == "tls" else None,
    ) as server:
        mail = MailSettings(
            host="127.0.0.1",
            port=server.sockets[0].getsockname()[1],
            security=security,
            sender="tscs@example.org",
            to=("signals@example.org",),
            username="tscs",
            password_file="password",
        )
        notices = Notices(NotifySettings(mail=mail), tmp_path, "main", {}, lambda: now.s)
        notices.on_alarm(Alarm(1, "", None, "broker", "no connection", now.s))
        for _ in range(2):
            now.s += 10
            await notices.send_due()
    assert (len(mailbox.messages), set(logins)) == (
        (1, {(b"tscs", b"correct horse")}) if trusted else (0, set())
    )
    assert ["certificate verify failed" in each.text for each in notices.conditions()] == [True] * (
        not trusted
    )
