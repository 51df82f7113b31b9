"""The `[console]` table of the coordinator's settings."""

from typing import Annotated, Literal

from msgspec import Meta

from corridor.plan import Record
from protocols.service import FileName

Role = Literal["viewer", "operator"]


class User(Record, frozen=True, kw_only=True):
    name: Annotated[str, Meta(min_length=1, max_length=64)]
    role: Role = "viewer"
    password_file: FileName


class ConsoleSettings(Record, frozen=True, kw_only=True):
    host: Annotated[str, Meta(min_length=1)] = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65_535)] = 8080
    cert_file: FileName | None = None  # with it, the console is HTTPS
    key_file: FileName | None = None
    users: Annotated[tuple[User, ...], Meta(min_length=1)]

    def __post_init__(self) -> None:
        if len({user.name for user in self.users}) < len(self.users):
            raise ValueError("two users have the same name")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs a cert_file")
