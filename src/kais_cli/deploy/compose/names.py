"""Names a cluster's Compose services and volumes."""

import hashlib
import re

from kais.runtime.context import Role
from kais.security.certificates import OPERATOR_FOLDER

OURS = ("setup", "reaper", "kais", "traffic", "operator")
LONGEST = 20  # a container's name, with its project and its role, must fit a DNS label


def service(host: str, role: Role | None = None) -> str:
    return f"{label(host)}-{role}" if role else label(host)


def certificate(holder: str) -> str:
    return f"certs-{'operator' if holder == OPERATOR_FOLDER else label(holder)}"


def label(name: str) -> str:
    """The name itself where DNS allows it and it cannot be taken for one of ours; else its start and a digest."""
    plain = re.sub(r"[^a-z0-9]+", "-", name.lower())
    if plain == name and len(name) <= LONGEST and name not in (*OURS, *Role) and not name.endswith(tuple(Role)):
        return name
    return f"{plain[: LONGEST - 7].strip('-')}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"
