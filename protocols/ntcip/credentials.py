"""Who we say we are to a controller."""

from dataclasses import dataclass, field
from typing import Literal

AuthProtocol = Literal["md5", "sha", "sha224", "sha256", "sha384", "sha512"]
PrivacyProtocol = Literal["aes", "aes192", "aes256"]


@dataclass(frozen=True)
class Community:
    """SNMPv1 or v2c."""

    name: str = field(default="public", repr=False)
    version: Literal["1", "2c"] = "1"


@dataclass(frozen=True)
class UsmUser:
    """SNMPv3, always with authentication and privacy."""

    name: str
    auth_key: str = field(repr=False)
    privacy_key: str = field(repr=False)
    auth: AuthProtocol = "sha"
    privacy: PrivacyProtocol = "aes"
