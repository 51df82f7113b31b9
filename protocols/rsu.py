"""Hands a message frame to a roadside unit, to be broadcast once: by RSU 4.1 immediate forward, or NTCIP 1218."""

import asyncio
import contextlib
import functools
import ipaddress
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from corridor.errors import InputError
from corridor.plan import Record
from protocols.j2735.envelope import SPAT, SSM
from protocols.ntcip.client import SnmpLink
from protocols.ntcip.settings import UserSettings
from protocols.transport import ControllerLink, LinkError, Oid, Value

IMMEDIATE_FORWARD = (
    1,
    3,
    6,
    1,
    4,
    1,
    1206,
    4,
    2,
    18,
    4,
    2,
    1,
)  # Never store-and-repeat: marks would go stale.
PSID, CHANNEL, ENABLE, ROW_STATUS, PRIORITY, OPTIONS, PAYLOAD = range(2, 9)
CREATE, DESTROY = 4, 6
_SIGNED, _UNSECURED = b"\x80", b"\xc0"
_KINDS = {SPAT: ("SPAT", "8002", "0"), SSM: ("SSM", "E0000015", "")}  # type, PSID and TxInterval
_PORTS = {"rsu-4.1": 1516, "ntcip-1218": 161}
_TIMEOUT_S = 0.2  # A later answer would only hold up fresher messages.

Send = Callable[[bytes], Awaitable[None]]  # raises LinkError


class SendSettings(Record, frozen=True, kw_only=True):
    """The `[roadside.send]` table."""

    host: str
    protocol: Literal["rsu-4.1", "ntcip-1218"] = "rsu-4.1"
    port: Annotated[int, Meta(ge=1, le=65_535)] | None = None  # None: the protocol's own
    channel: Annotated[int, Meta(ge=1, le=255)] = 183
    priority: Annotated[int, Meta(ge=0, le=7)] = 7
    sign: bool = True  # the unit signs each message
    alternating: bool = False  # RSU 4.1: channel access is ALT, not CONT
    user: UserSettings | None = None  # NTCIP 1218 needs SNMPv3
    first_row: Annotated[int, Meta(ge=1, le=254)] = 1  # of the two that NTCIP 1218's table must spare

    def __post_init__(self) -> None:
        ipaddress.ip_address(self.host)
        if (self.protocol == "ntcip-1218") != (self.user is not None):
            raise ValueError("an SNMPv3 user is needed for ntcip-1218, and only for that")


def forward_text(frame: bytes, settings: SendSettings) -> bytes:
    kind, psid, interval = _KINDS[frame[1]]
    lines = {
        "Version": "0.7",
        "Type": kind,
        "PSID": f"0x{psid}",
        "Priority": settings.priority,
        "TxMode": "ALT" if settings.alternating else "CONT",
        "TxChannel": settings.channel,
        "TxInterval": interval,
        "DeliveryStart": "",
        "DeliveryStop": "",
        "Signature": settings.sign,
        "Encryption": False,
        "Payload": frame.hex().upper(),
    }
    return "".join(f"{key}={value}\n" for key, value in lines.items()).encode()


class ForwardTable:
    """A row for each kind of message. After any failure it is made again, as the unit may have restarted."""

    def __init__(self, link: ControllerLink, settings: SendSettings) -> None:
        self._link, self._settings = link, settings
        self._made: set[int] = set()

    async def send(self, frame: bytes) -> None:
        settings = self._settings
        row = settings.first_row + list(_KINDS).index(frame[1])
        cells: dict[int, Value] = {PAYLOAD: frame}
        if row not in self._made:
            await self._link.set([(_cell(ROW_STATUS, row), DESTROY)])
            row_cells: dict[int, Value] = {
                PSID: bytes.fromhex(_KINDS[frame[1]][1]),
                CHANNEL: settings.channel,
                ENABLE: 1,
                ROW_STATUS: CREATE,
                PRIORITY: settings.priority,
                OPTIONS: _SIGNED if settings.sign else _UNSECURED,
            }
            cells = row_cells | cells
        self._made.discard(row)
        await self._link.set([(_cell(column, row), value) for column, value in cells.items()])
        self._made.add(row)


def _cell(column: int, row: int) -> Oid:
    return (*IMMEDIATE_FORWARD, column, row)


async def _forward(transport: asyncio.DatagramTransport, settings: SendSettings, frame: bytes) -> None:
    transport.sendto(forward_text(frame, settings))


@contextlib.asynccontextmanager
async def open_sender(settings: SendSettings, folder: Path) -> AsyncIterator[Send]:
    address = settings.host, settings.port or _PORTS[settings.protocol]
    async with contextlib.AsyncExitStack() as stack:
        try:
            if settings.user:
                link = SnmpLink(*address, settings.user.read(folder), _TIMEOUT_S)
                send: Send = ForwardTable(await stack.enter_async_context(link), settings).send
            else:
                transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                    asyncio.DatagramProtocol, remote_addr=address
                )
                stack.callback(transport.close)
                send = functools.partial(_forward, transport, settings)
        except (OSError, LinkError) as error:
            raise InputError(f"[roadside.send]: cannot reach {settings.host}: {error}") from error
        yield send
