"""Secrets come from files or systemd credentials, and are remembered so that no log shows them."""

import os
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from corridor.errors import InputError
from corridor.text import read_text

MAX_SECRET_BYTES = 4096
# Blanking a shorter one would blank parts of ordinary words, and so spell it out.
_SHORTEST_BLANKED = 4

FileName = Annotated[str, Meta(min_length=1, max_length=4096, pattern=r"\A[^\x00]*\Z")]

_known: set[str] = set()


def find_file(name: str, folder: Path) -> Path:
    """The systemd credential of that name if there is one, else the path, taken from `folder`.

    systemd names the file `b` of a folder loaded as `a` `a_b`, so `secrets/b` is found either way.
    """
    credentials = os.environ.get("CREDENTIALS_DIRECTORY")
    if credentials and (credential := Path(credentials) / name.replace("/", "_")).is_file():
        return credential
    return folder / name


def read_secret(name: str, folder: Path) -> str:
    """The one line of a file that `find_file` finds, without the blank space that editors add."""
    path = find_file(name, folder)
    secret = read_text(path, MAX_SECRET_BYTES).strip()
    if len(secret.splitlines()) != 1:
        raise InputError(
            f"{path}: {'has several lines' if secret else 'is empty'}; put the secret on one line"
        )
    if len(secret) >= _SHORTEST_BLANKED:
        _known.update((secret, repr(secret)[1:-1], repr(secret.encode())[2:-1]))
    return secret


def blank_secrets(text: str) -> str:
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, "[secret]")
    return text
