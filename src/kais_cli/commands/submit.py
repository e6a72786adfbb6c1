"""`kais submit` sends one request."""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kais.cluster.quantities import duration_option
from kais.errors import InputError
from kais.text import quoted
from kais_cli.options import DEFAULT_STATE, StateFolder

if TYPE_CHECKING:
    from kais.client import Client
    from kais.transport.receipt import Prediction, Receipt

LARGEST_MESSAGE = 2**31 - 2**20


def submit(
    service: Annotated[str, typer.Argument(metavar="SERVICE", help="A service's name in the cluster file.")],
    deadline: Annotated[
        str | None, typer.Option(metavar="TIME", help="Such as 800ms; by default the service's.")
    ] = None,
    data: Annotated[str, typer.Option(metavar="TEXT|@FILE", help="The payload; @- reads standard input.")] = "",
    path: Annotated[str, typer.Option(help="An HTTP service's path, or a gRPC service's full method name.")] = "",
    state: StateFolder = DEFAULT_STATE,
    to: Annotated[
        list[str] | None, typer.Option(metavar="HOST:PORT", help="An eAP, in place of --state. Repeat it to fail over.")
    ] = None,
    certs: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder with ca.crt and token, for an eAP that takes TLS.")
    ] = None,
    explain: Annotated[bool, typer.Option("--explain", help="Show why it went where it did.")] = False,
) -> None:
    """Send one request, and write its answer's bytes to standard output.

    Example: kais submit echo --deadline 2s --data hello --explain
    """
    from kais.client import RequestError

    seconds = None if deadline is None else duration_option("--deadline", deadline)
    payload = _payload(data)
    with _client(state, to, certs) as client:
        try:
            answer = client.submit(_text(service), payload, deadline=seconds, path=_text(path), explain=explain)
        except RequestError as error:
            _explain(error.receipt)
            if error.cause in ("unknown_service", "bad_request", "too_large"):
                raise InputError(error.details) from error
            raise
    _explain(answer.receipt)
    sys.stdout.buffer.write(answer.payload)
    sys.stdout.flush()
    if sys.stdout.isatty() and not answer.payload.endswith(b"\n"):
        print(file=sys.stderr)


def _text(argument: str) -> str:
    """An argument need not be UTF-8, but a message's text must."""
    return argument.encode(errors="replace").decode()


def _payload(data: str) -> bytes:
    if not data.startswith("@"):
        return data.encode(errors="surrogateescape")
    try:
        with sys.stdin.buffer if data == "@-" else Path(data[1:]).open("rb") as file:
            payload = bytearray()
            while chunk := file.read(2**20):
                payload += chunk
                if len(payload) > LARGEST_MESSAGE:
                    raise InputError(f"{data[1:]}: too large for a request")
    except OSError as error:
        raise InputError(f"{data[1:]}: {error.strerror}") from error
    return bytes(payload)


def _client(state: Path, addresses: list[str] | None, certs: Path | None) -> "Client":
    from kais.client import Client
    from kais_cli.deploy.endpoints import client_certs, client_credentials, read_endpoints

    if not addresses:
        endpoints = read_endpoints(state)
        addresses = [eap["grpc"] for eap in endpoints["eaps"].values()]
        certs = certs or client_certs(endpoints)
    return Client(addresses, **client_credentials(certs))


def _described(prediction: "Prediction") -> str:
    stream = f", and then a stream of {prediction.stream_time:.3f} s" if prediction.stream_time else ""
    source = "predicted" if prediction.learned else "not yet learned, so assumed"
    spread = f"× or ÷ {math.exp(prediction.spread):.2f}"
    run = f"to run for {prediction.run_time:.3f} s ({spread}) at speed 1"
    return f"Route {quoted(prediction.route)}: {source} {run}{stream}"


def _explain(receipt: "Receipt | None") -> None:
    if receipt is None:
        return
    width = max((len(each.target) for each in receipt.candidates), default=0) + 2
    lines = [_described(receipt.prediction)] if receipt.prediction else []
    if receipt.candidates:
        lines.append(
            f"  {'target':{width}} {'finish':>9} {'score':>8} {'run':>9} {'speed':>6}  (the lowest score wins)"
        )
    for each in receipt.candidates:
        figures = f"masked: {each.masked}"
        if each.finish is not None:
            figures = f"{each.finish:7.3f} s {'-' if each.score is None else f'{each.score:.3f}':>8}"
        if each.run is not None:
            figures += f" {each.run:7.3f} s {each.speed:6.2f}{'' if each.vacant else '  busy'}"
        lines.append(f"{'>' if each.target == receipt.target else ' '} {each.target:{width}} {figures}")
    moments = {name: getattr(receipt, name) for name in ("dispatched", "started", "finished", "answered")}
    times = ", ".join(f"{name} at {seconds:.3f} s" for name, seconds in moments.items() if seconds is not None)
    attempts = f" after {receipt.attempts} attempts" if receipt.attempts > 1 else ""
    lines.append(f"Request {receipt.id}: {receipt.cause or 'on time'}{attempts}; {times}")
    print("\n".join(lines), file=sys.stderr)
