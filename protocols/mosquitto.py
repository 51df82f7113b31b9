"""What Mosquitto needs to carry the messages safely: its options, access list and passwords."""

import base64
import hashlib
import secrets
from pathlib import PurePath

from corridor.model import Corridor
from protocols.messages import (
    MAX_PAYLOAD_BYTES,
    Discharge,
    Forecast,
    Live,
    PlanOrder,
    StageCall,
    Status,
    Watch,
    topic,
)

ACL_FILE, PASSWORD_FILE, CERTIFICATE_FILE, KEY_FILE = "acl", "passwords", "broker.crt", "broker.key"
_HASH_ROUNDS = 101  # Mosquitto's own. The passwords are 192 random bits, so more would only slow a reconnect.
_SALT_BYTES = 12  # the only length that Mosquitto 2.0 reads
_HEADER_BYTES = 1024  # of a packet, with its topic


def edge_user(corridor_id: str, signal_id: int) -> str:
    return f"edge-{corridor_id}-{signal_id}"


def coordinator_user(coordinator_id: str) -> str:
    return f"coordinator-{coordinator_id}"


def access_list(corridor: Corridor, coordinator_id: str) -> str:
    """An edge writes only about its own signal. Only the coordinator writes calls and plans."""
    name = corridor.id
    lines = [
        f"user {coordinator_user(coordinator_id)}",
        f"topic readwrite {topic(StageCall, name)}",
        *(f"topic write {topic(kind, name)}" for kind in (PlanOrder, Watch)),
        *(f"topic read {topic(kind, name)}" for kind in (Forecast, Status, Live)),
    ]
    for signal in corridor.signals:
        lines += [
            "",
            f"user {edge_user(name, signal.id)}",
            *(f"topic write {topic(kind, name, signal.id)}" for kind in (Forecast, Status, Discharge, Live)),
            *(f"topic read {topic(kind, name, signal.id)}" for kind in (PlanOrder, Watch)),
            *(f"topic read {topic(kind, name)}" for kind in (StageCall, Discharge)),
        ]
    return "".join(f"{line}\n" for line in lines)


def listener_options(folder: PurePath) -> str:
    """The lines of mosquitto.conf after `listener`, for the four files in `folder`."""
    return (
        f"certfile {folder / CERTIFICATE_FILE}\n"
        f"keyfile {folder / KEY_FILE}\n"
        f"password_file {folder / PASSWORD_FILE}\n"
        f"acl_file {folder / ACL_FILE}\n"
        "allow_anonymous false\n"
        "# Or one edge could disconnect another, or the coordinator, by taking its client id.\n"
        "use_username_as_clientid true\n"
        f"max_packet_size {MAX_PAYLOAD_BYTES + _HEADER_BYTES}\n"
        "set_tcp_nodelay true\n"
    )


def new_password() -> str:
    return secrets.token_urlsafe(24)


def password_line(user: str, password: str) -> str:
    """As `mosquitto_passwd` writes it: PBKDF2 with SHA-512."""
    salt = secrets.token_bytes(_SALT_BYTES)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ROUNDS)
    return f"{user}:$7${_HASH_ROUNDS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"
