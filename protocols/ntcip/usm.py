"""SNMPv3 with the user-based security model, on one pysnmp engine for the life of the link."""

import asyncio
from typing import Any, Self

from pysnmp.carrier.asyncio.dgram import udp, udp6
from pysnmp.entity import config, engine
from pysnmp.entity.rfc3413 import cmdgen
from pysnmp.proto import errind
from pysnmp.proto.mpmod.rfc3412 import SnmpV3MessageProcessingModel

from protocols.ntcip.community import answer_values, to_asn1
from protocols.ntcip.credentials import UsmUser
from protocols.transport import LinkError, Oid, Value

AUTH_PROTOCOLS = {
    "md5": config.USM_AUTH_HMAC96_MD5,
    "sha": config.USM_AUTH_HMAC96_SHA,
    "sha224": config.USM_AUTH_HMAC128_SHA224,
    "sha256": config.USM_AUTH_HMAC192_SHA256,
    "sha384": config.USM_AUTH_HMAC256_SHA384,
    "sha512": config.USM_AUTH_HMAC384_SHA512,
}
PRIVACY_PROTOCOLS = {
    "aes": config.USM_PRIV_CFB128_AES,
    "aes192": config.USM_PRIV_CFB192_AES_BLUMENTHAL,
    "aes256": config.USM_PRIV_CFB256_AES_BLUMENTHAL,
}
# pysnmp keeps the peer's engine id for 300 s. A controller may come back from a restart with another one,
# so after this many failures running the id is forgotten, and discovered anew.
FAILURES_BEFORE_REDISCOVERY = 4
_TARGET = "controller"
# pysnmp would otherwise read these from disk at the first request, inside the event loop.
_MODULES = ("SNMPv2-MIB", "SNMPv2-TM", "SNMP-MPD-MIB", "TRANSPORT-ADDRESS-MIB", "PYSNMP-SOURCE-MIB")
_INSTANCES = ("__SNMPv2-MIB", "__SNMP-MPD-MIB", "__SNMP-USER-BASED-SM-MIB", "__PYSNMP-USM-MIB")


def _build_engine(domain: Oid, address: tuple[str, int], user: UsmUser, timeout_s: float) -> Any:
    built = engine.SnmpEngine()
    built.get_mib_builder().load_modules(*_MODULES, *_INSTANCES)
    config.add_v3_user(
        built,
        user.name.encode(),
        AUTH_PROTOCOLS[user.auth],
        user.auth_key.encode(),
        PRIVACY_PROTOCOLS[user.privacy],
        user.privacy_key.encode(),
    )
    config.add_target_parameters(built, _TARGET, user.name.encode(), "authPriv")
    config.add_target_address(built, _TARGET, domain, address, _TARGET, round(timeout_s * 100), retryCount=0)
    return built


class UsmChannel:
    def __init__(self, snmp_engine: Any) -> None:
        self._engine = snmp_engine
        self._failures = 0
        self._getter, self._setter = cmdgen.GetCommandGenerator(), cmdgen.SetCommandGenerator()

    @classmethod
    async def open(cls, address: tuple[str, int], user: UsmUser, timeout_s: float) -> Self:
        kind = udp6.Udp6Transport if ":" in address[0] else udp.UdpTransport
        domain = udp6.DOMAIN_NAME if ":" in address[0] else udp.DOMAIN_NAME
        built = await asyncio.to_thread(_build_engine, domain, address, user, timeout_s)
        config.add_transport(built, domain, kind().open_client_mode())
        return cls(built)

    async def exchange(self, oids: tuple[Oid, ...], values: tuple[Value, ...] | None) -> list[Value]:
        if self._failures >= FAILURES_BEFORE_REDISCOVERY:
            self._failures, model = 0, SnmpV3MessageProcessingModel()
            self._engine.message_processing_subsystems[model.MESSAGE_PROCESSING_MODEL_ID] = model
        self._failures += 1  # until it is answered, as the caller's deadline may cancel us
        answer: asyncio.Future[tuple[Any, ...]] = asyncio.get_running_loop().create_future()

        def arrived(_engine: object, _handle: object, *result: Any) -> None:
            if not answer.done():
                answer.set_result(result)

        given = [None] * len(oids) if values is None else values
        generator = self._getter if values is None else self._setter
        bindings = list(zip(oids, map(to_asn1, given), strict=True))
        generator.send_varbinds(self._engine, _TARGET, None, b"", bindings, arrived)
        failure, status, index, bindings, _ = await answer
        if isinstance(failure, errind.RequestTimedOut):
            raise TimeoutError
        if failure:
            raise LinkError(f"SNMPv3: {failure}")
        self._failures = 0
        return answer_values(oids, int(status), int(index), bindings)

    def close(self) -> None:
        self._engine.close_dispatcher()
