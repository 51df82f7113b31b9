"""The agent's side of SNMPv3: pysnmp's engine and security, in front of the same controller."""

from collections.abc import Callable
from typing import Any

from pyasn1.type import univ
from pysnmp.carrier.asyncio.dgram import udp
from pysnmp.entity import config, engine
from pysnmp.entity.rfc3413 import cmdrsp, context
from pysnmp.proto import rfc1902, rfc1905
from pysnmp.smi import error as smi_error

from protocols.ntcip.community import to_asn1
from protocols.ntcip.credentials import UsmUser
from protocols.ntcip.usm import AUTH_PROTOCOLS, PRIVACY_PROTOCOLS
from protocols.transport import Oid, RefusedError, Value
from sim.emulator import database
from sim.emulator.controller import Controller
from sim.emulator.status import COUNTERS

Address = tuple[str, int]
_AUTH_PRIV = 3
_ERRORS = {
    database.WRONG_TYPE: smi_error.WrongTypeError,
    database.WRONG_VALUE: smi_error.WrongValueError,
    database.NO_CREATION: smi_error.NoCreationError,
    database.NOT_WRITABLE: smi_error.NotWritableError,
    database.GEN_ERR: smi_error.GenError,
}


class _Objects:
    """What pysnmp calls a MIB instrumentation."""

    def __init__(self, controller: Controller, owner: bytes) -> None:
        self._controller, self._owner = controller, owner

    def _value(self, oid: Oid) -> Any:
        if not self._controller.has(oid):
            return rfc1905.noSuchObject
        value = self._controller.get([oid])[0]
        return rfc1902.Unsigned32(value) if oid in COUNTERS else to_asn1(value)

    @staticmethod
    def _authorize(request: dict[str, Any]) -> None:
        facts = request["snmpEngine"].observer.get_execution_context("rfc3412.receiveMessage:request")
        if facts["securityLevel"] != _AUTH_PRIV:
            raise smi_error.AuthorizationError(idx=0)

    def _check_size(self, objects: int) -> None:
        try:
            self._controller.check_size(objects)
        except RefusedError:
            raise smi_error.TooBigError(idx=0) from None

    def read_variables(self, *bindings: Any, **request: Any) -> list[Any]:
        self._authorize(request)
        self._check_size(len(bindings))
        return [(name, self._value(tuple(name))) for name, _ in bindings]

    def read_next_variables(self, *bindings: Any, **request: Any) -> list[Any]:
        self._authorize(request)
        found = [(name, self._controller.following(tuple(name))) for name, _ in bindings]
        return [
            (univ.ObjectIdentifier(oid), self._value(oid)) if oid else (name, rfc1905.endOfMibView)
            for name, oid in found
        ]

    def write_variables(self, *bindings: Any, **request: Any) -> list[Any]:
        self._authorize(request)
        self._check_size(len(bindings))
        try:
            self._controller.set([(tuple(name), _plain(value)) for name, value in bindings], self._owner)
        except database.SetError as error:
            raise _ERRORS[error.code](idx=max(error.index - 1, 0)) from None
        return list(bindings)


def _plain(value: Any) -> Value:
    if isinstance(value, univ.Integer):
        return int(value)
    return (
        bytes(value.asOctets())
        if isinstance(value, univ.OctetString) and not isinstance(value, univ.Null)
        else ()
    )


class _Dispatcher:
    """Stands where pysnmp expects its own sockets, so that all versions can share one port."""

    def __init__(self, send: Callable[[bytes, Address], None]) -> None:
        self._send = send

    def send_message(self, data: bytes, _domain: Oid, address: Address) -> None:
        self._send(data, tuple(address))  # type: ignore[arg-type]

    def get_timer_resolution(self) -> float:
        return 1.0


class UsmAgent:
    def __init__(self, controller: Controller, user: UsmUser, send: Callable[[bytes, Address], None]) -> None:
        self._engine = engine.SnmpEngine(maxMessageSize=controller.options.max_packet_bytes)
        self._engine.transport_dispatcher = _Dispatcher(send)
        auth, privacy = AUTH_PROTOCOLS[user.auth], PRIVACY_PROTOCOLS[user.privacy]
        name = user.name.encode()
        config.add_v3_user(
            self._engine, name, auth, user.auth_key.encode(), privacy, user.privacy_key.encode()
        )
        contexts = context.SnmpContext(self._engine)
        contexts.unregister_context_name(b"")
        contexts.register_context_name(b"", _Objects(controller, name))
        for kind in ("Get", "Set", "Next", "Bulk"):
            getattr(cmdrsp, f"{kind}CommandResponder")(self._engine, contexts)

    def receive(self, data: bytes, address: Address) -> None:
        try:
            self._engine.message_dispatcher.receive_message(self._engine, udp.DOMAIN_NAME, address, data)
        except Exception:  # On damaged bytes pyasn1 raises TypeError and others, besides its own error.
            return
