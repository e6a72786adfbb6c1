"""Reads endpoints.json, by which other programs find a running cluster."""

import json
from pathlib import Path
from typing import Any

from kais.errors import InputError, KaisError

ENDPOINTS = "endpoints.json"
VERSION = 1


def read_endpoints(state: Path) -> dict[str, Any]:
    try:
        endpoints = json.loads((state / ENDPOINTS).read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise KaisError(f"no cluster is running at {state}. Start one with `kais up`, or name its --state") from None
    except ValueError as error:
        raise InputError(f"{state / ENDPOINTS}: not JSON: {error}") from error
    if not (isinstance(endpoints, dict) and {"eaps", "orchestrator"} <= endpoints.keys()):
        raise InputError(f"{state / ENDPOINTS}: `kais up` did not write this")
    return endpoints


def client_certs(endpoints: dict[str, Any]) -> Path | None:
    """None where the eAPs take calls with no TLS and no token."""
    return Path(endpoints["certs"]) if endpoints.get("certs") and not endpoints.get("open_doors") else None


def client_credentials(certs: Path | None) -> dict[str, Any]:
    """The arguments that a client takes from that folder."""
    from kais.security.tls import AUTHORITY, TOKEN

    if certs is None:
        return {}
    try:
        (certs / AUTHORITY).stat()  # the client reads it later, and would not say what makes it
        return {"token": (certs / TOKEN).read_text(errors="replace").strip(), "authority": certs / AUTHORITY}
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}. `kais certs` makes it") from error
