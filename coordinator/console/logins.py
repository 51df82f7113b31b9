"""Who is logged in. Logins end with the process."""

import hashlib
import hmac
import secrets
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from coordinator.console.settings import Role, User
from corridor.errors import InputError
from protocols.service import read_secret
from protocols.transport import Clock

LOGIN_S = 12 * 3600
MAX_FAILURES = 10  # from one address in a minute
SHORTEST_PASSWORD = 8
_MAX_LOGINS = 200  # of each user
_MAX_ADDRESSES = 10_000


class Login(NamedTuple):
    name: str
    role: Role
    csrf_token: str
    began_s: float


class TooManyFailuresError(Exception):
    pass


def same_secret(first: str, second: str) -> bool:
    digests = (hashlib.sha256(text.encode(errors="replace")).digest() for text in (first, second))
    return hmac.compare_digest(*digests)


class Logins:
    def __init__(self, users: Iterable[User], folder: Path, clock: Clock = time.monotonic) -> None:
        self._users = {user.name: (user, read_secret(user.password_file, folder)) for user in users}
        for user, password in self._users.values():
            if len(password) < SHORTEST_PASSWORD:
                raise InputError(
                    f"{folder / user.password_file}: a password needs at least {SHORTEST_PASSWORD} characters"
                )
        self._clock = clock
        self._logins: dict[str, Login] = {}
        self._failures: dict[str, int] = {}
        self._counted_s = clock()

    def open(self, name: str, password: str, address: str) -> str | None:
        """The new login's token; None for a wrong name or password."""
        if self._clock() - self._counted_s > 60:
            self._failures, self._counted_s = {}, self._clock()
        if self._failures.get(address, 0) >= MAX_FAILURES or len(self._failures) >= _MAX_ADDRESSES:
            raise TooManyFailuresError
        user, wanted = self._users.get(name, (None, ""))
        if not same_secret(password, wanted) or user is None:
            self._failures[address] = self._failures.get(address, 0) + 1
            return None
        for old in [token for token, login in self._logins.items() if login.name == name][:-_MAX_LOGINS]:
            del self._logins[old]
        token = secrets.token_urlsafe(32)
        self._logins[token] = Login(name, user.role, secrets.token_urlsafe(32), self._clock())
        return token

    def find(self, token: str) -> Login | None:
        login = self._logins.get(token)
        return login if login and self._clock() - login.began_s < LOGIN_S else None

    def close(self, token: str) -> None:
        self._logins.pop(token, None)
