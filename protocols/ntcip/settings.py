"""How to reach a controller, as written in a settings file. Secrets are in files of their own."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from corridor.errors import InputError
from corridor.plan import Record
from protocols.ntcip.client import SnmpLink
from protocols.ntcip.credentials import AuthProtocol, Community, PrivacyProtocol, UsmUser
from protocols.service import FileName, read_secret

_SHORTEST_KEY = 8  # RFC 3414, section 11.2


class UserSettings(Record, frozen=True, kw_only=True):
    """An SNMPv3 user."""

    name: Annotated[str, Meta(min_length=1, max_length=32)]
    auth_key_file: FileName
    privacy_key_file: FileName
    auth: AuthProtocol = "sha"
    privacy: PrivacyProtocol = "aes"

    def read(self, folder: Path) -> UsmUser:
        keys = {name: read_secret(name, folder) for name in (self.auth_key_file, self.privacy_key_file)}
        for name, key in keys.items():
            if len(key) < _SHORTEST_KEY:
                raise InputError(f"{folder / name}: an SNMPv3 key needs at least {_SHORTEST_KEY} characters")
        return UsmUser(
            self.name, keys[self.auth_key_file], keys[self.privacy_key_file], self.auth, self.privacy
        )


class UserFile(UserSettings, frozen=True, kw_only=True):
    format: Literal[1] = 1


class ControllerSettings(Record, frozen=True, kw_only=True):
    """The `[controller]` table. With a user, the link is SNMPv3."""

    host: Annotated[str, Meta(pattern=r"\A[A-Za-z0-9_.:%-]{1,253}\Z")] = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65_535)] = 161
    version: Literal["1", "2c"] = "1"
    community_file: FileName | None = None  # None: "public"
    user: UserSettings | None = None
    timeout_s: Annotated[float, Meta(ge=0.05, le=2)] = 0.5
    poll_interval_s: Annotated[float, Meta(ge=0.05, le=1)] = 0.2

    def link(self, folder: Path) -> SnmpLink:
        name = read_secret(self.community_file, folder) if self.community_file else "public"
        credentials = self.user.read(folder) if self.user else Community(name, self.version)
        return SnmpLink(self.host, self.port, credentials, self.timeout_s)
