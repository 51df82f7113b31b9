"""Sends alarms out, by webhook and by e-mail. Each receiver is retried on its own."""

import asyncio
import contextlib
import html
import smtplib
import ssl
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple
from urllib.parse import urlsplit

import aiohttp
import structlog
from msgspec import Meta

from coordinator.operations.alarms import Condition
from coordinator.operations.digest import Digest
from coordinator.operations.rows import Alarm
from corridor.errors import InputError
from corridor.model import Corridor
from corridor.plan import Record
from corridor.text import printable
from protocols.service import FileName, read_secret
from protocols.transport import Clock

NOTICE_FORMAT = 1
MAX_LISTED = 50
TIMEOUT_S = 15.0
_FAILING_HOLD_S = 60.0
_PORTS = {"starttls": 587, "tls": 465, "none": 25}

Address = Annotated[str, Meta(pattern=r"\A[A-Za-z0-9._+'-]{1,64}@[A-Za-z0-9.-]{1,253}\Z")]

log = structlog.get_logger()


class WebhookSettings(Record, frozen=True, kw_only=True):
    url: str | None = None
    url_file: FileName | None = None  # for an address that is itself a secret

    def __post_init__(self) -> None:
        if (self.url is None) == (self.url_file is None):
            raise ValueError("give either url or url_file")
        if self.url is not None and not _is_web_address(self.url):
            raise ValueError("url must be an http:// or https:// address")


class MailSettings(Record, frozen=True, kw_only=True):
    host: Annotated[str, Meta(pattern=r"\A[A-Za-z0-9_.:-]{1,253}\Z")]
    port: Annotated[int, Meta(ge=1, le=65_535)] | None = None  # None: the usual one for the security
    security: Literal["starttls", "tls", "none"] = "starttls"
    sender: Address
    to: Annotated[tuple[Address, ...], Meta(min_length=1, max_length=50)]
    username: str | None = None
    password_file: FileName | None = None

    def __post_init__(self) -> None:
        if (self.username is None) != (self.password_file is None):
            raise ValueError("username and password_file go together")
        if self.username and self.security == "none":
            raise ValueError("a password is never sent unencrypted; choose starttls or tls")


class NotifySettings(Record, frozen=True, kw_only=True):
    """The `[notify]` table of the coordinator's settings."""

    webhooks: Annotated[tuple[WebhookSettings, ...], Meta(max_length=20)] = ()
    mail: MailSettings | None = None


def _is_web_address(text: str) -> bool:
    try:
        parts = urlsplit(text)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


class Notice(NamedTuple):
    subject: str  # of ids and numbers only, so that it is safe in a header
    lines: list[str]
    fields: dict[str, Any]


class NotDeliveredError(Exception):
    pass


async def _post(url: str, notice: Notice) -> None:
    # Chat services read these three characters as markup.
    body = notice.fields | {"text": html.escape("\n".join([notice.subject, *notice.lines]), quote=False)}
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(TIMEOUT_S)) as session,
            session.post(url, json=body, allow_redirects=False) as answer,
        ):
            if not 200 <= answer.status < 300:
                raise NotDeliveredError(f"it answered with status {answer.status}")
    except (aiohttp.ClientError, OSError, ValueError) as error:
        raise NotDeliveredError(type(error).__name__) from error  # Its text may hold the address.


def _mail(settings: MailSettings, password: str, notice: Notice) -> None:
    message = EmailMessage()
    message["From"], message["To"] = settings.sender, ", ".join(settings.to)
    message["Subject"], message["Date"] = notice.subject, formatdate(localtime=True)
    message["Message-ID"] = make_msgid(domain=settings.sender.partition("@")[2])
    message["Auto-Submitted"] = "auto-generated"
    message.set_content("\n".join(notice.lines), cte="quoted-printable")
    host, port = settings.host, settings.port or _PORTS[settings.security]
    try:
        if settings.security == "tls":
            server: smtplib.SMTP = smtplib.SMTP_SSL(
                host, port, timeout=TIMEOUT_S, context=ssl.create_default_context()
            )
        else:
            server = smtplib.SMTP(host, port, timeout=TIMEOUT_S)
        with contextlib.closing(server):
            if settings.security == "starttls":
                server.starttls(context=ssl.create_default_context())
            if settings.username:
                server.login(settings.username, password)
            if refused := server.send_message(message):
                log.warning("mail_refused", to=sorted(refused))
            with contextlib.suppress(OSError):  # It has been delivered, and must not be sent again.
                server.quit()
    except (OSError, UnicodeError) as error:
        raise NotDeliveredError(printable(str(error))[:200]) from error


@dataclass
class _Receiver:
    name: str
    send: Callable[[Notice], Awaitable[None]]
    digest: Digest = field(default_factory=Digest)
    failure: str = ""


class Notices:
    def __init__(
        self,
        settings: NotifySettings,
        folder: Path,
        coordinator_id: str,
        corridors: Mapping[str, Corridor],
        clock: Clock,
        zone: tzinfo | None = None,
    ) -> None:
        self._id, self._clock, self._zone = coordinator_id, clock, zone
        self._names = {
            (key, each.id): each.name for key, whole in corridors.items() for each in whole.signals
        }
        self._receivers = []
        for number, hook in enumerate(settings.webhooks, 1):
            url = hook.url or read_secret(hook.url_file or "", folder)
            if not _is_web_address(url):
                raise InputError(f"{folder / (hook.url_file or '')}: not an http:// or https:// address")
            self._receivers.append(_Receiver(f"webhook {number}", partial(_post, url)))
        if mail := settings.mail:
            password = read_secret(mail.password_file, folder) if mail.password_file else ""
            send = partial(_mail, mail, password)
            self._receivers.append(_Receiver("e-mail", lambda notice: asyncio.to_thread(send, notice)))

    def on_alarm(self, alarm: Alarm) -> None:
        for receiver in self._receivers:
            receiver.digest.add(alarm, self._clock())

    def conditions(self) -> Iterator[Condition]:
        for each in self._receivers:
            if each.failure:
                text = f"alarms cannot be sent by {each.name}: {each.failure}"
                yield Condition("", None, f"notify-{each.name.replace(' ', '-')}", text, _FAILING_HOLD_S)

    async def send_due(self) -> None:
        await asyncio.gather(*map(self._send, self._receivers))

    async def keep_sending(self) -> None:
        while True:
            await self.send_due()
            await asyncio.sleep(1)

    async def _send(self, receiver: _Receiver) -> None:
        if not (alarms := receiver.digest.take(self._clock())):
            return
        try:
            await receiver.send(self._notice(alarms))
        except NotDeliveredError as error:
            if receiver.failure != str(error):
                log.warning("notice_failed", receiver=receiver.name, cause=str(error))
            receiver.failure = str(error)
            receiver.digest.failed(self._clock())
        else:
            receiver.failure = ""
            receiver.digest.sent(alarms, self._clock())

    def _notice(self, alarms: list[Alarm]) -> Notice:
        raised = sum(each.cleared_s is None for each in alarms)
        cleared, listed = len(alarms) - raised, alarms[:MAX_LISTED]
        counts = ", ".join(f"{n} {word}" for n, word in ((raised, "raised"), (cleared, "cleared")) if n)
        lines = [self._line(each) for each in listed]
        if len(alarms) > MAX_LISTED:
            lines.append(f"And {len(alarms) - MAX_LISTED} more; see the console.")
        fields = {"format": NOTICE_FORMAT, "coordinator": self._id, "raised": raised, "cleared": cleared}
        return Notice(
            f"tscs {self._id}: alarms: {counts}", lines, fields | {"alarms": [a._asdict() for a in listed]}
        )

    def _line(self, alarm: Alarm) -> str:
        def local(time_s: float) -> str:
            return f"{datetime.fromtimestamp(time_s).astimezone(self._zone):%Y-%m-%d %H:%M %Z}"

        place = alarm.corridor or "coordinator"
        if alarm.signal is not None:
            place += f", signal {alarm.signal} {self._names.get((alarm.corridor, alarm.signal), '')}".rstrip()
        if alarm.cleared_s is None:
            return printable(f"RAISED {local(alarm.raised_s)}, {place}: {alarm.text}")
        return printable(
            f"Cleared {local(alarm.cleared_s)}, {place}: {alarm.text} (from {local(alarm.raised_s)})"
        )
