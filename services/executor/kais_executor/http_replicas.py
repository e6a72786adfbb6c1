"""Calls replicas that speak HTTP, with nothing added to, decoded in or remembered of what passes."""

import io

import aiohttp
from yarl import URL

from kais.transport.headers import as_text, from_http, to_http
from kais.transport.options import MOST_METADATA
from kais.transport.receipt import DEADLINE, REQUEST_ID
from kais.v1.executor_pb2 import (
    ENDING_ANSWERED,
    ENDING_LOST,
    ENDING_REFUSED,
    ENDING_TOO_LARGE,
    ExecuteRequest,
    ExecuteResponse,
)

KEEP_IDLE = 1.0  # seconds; below any usual server's, which could otherwise close a connection just as we use it
CONNECT_SECONDS = 2.0
STREAM_ABOVE = 2**19  # bytes; aiohttp warns that a longer body, written at once, would block the loop


class HttpReplicas:
    """Sends requests to HTTP replicas, over pooled connections."""

    def __init__(self) -> None:
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=KEEP_IDLE),
            timeout=aiohttp.ClientTimeout(sock_connect=CONNECT_SECONDS),  # the caller keeps the deadline
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type", "Content-Disposition", "User-Agent"),
            auto_decompress=False,
            max_field_size=MOST_METADATA,
            middlewares=(_once,),
        )

    async def close(self) -> None:
        await self._session.close()

    async def call(self, address: str, request: ExecuteRequest, deadline: float, limit: int) -> ExecuteResponse:
        headers = [(name, value) for name, value in to_http(request.headers) if name.lower() != "content-length"]
        headers += [(DEADLINE.title(), f"{max(int(deadline * 1000), 1)}ms"), (REQUEST_ID.title(), request.id)]
        # The whole target goes in as a path, so nothing in it can name another host, and nothing is normalised.
        url = URL.build(scheme="http", authority=address, path=request.path, encoded=True)
        payload = request.payload
        body = io.BytesIO(payload) if len(payload) > STREAM_ABOVE else payload or None
        try:
            async with self._session.request(
                request.method, url, headers=headers, data=body, allow_redirects=False
            ) as answer:
                return await _read(answer, limit)
        except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError):
            return ExecuteResponse(ending=ENDING_REFUSED, detail="its replica accepts no connection")
        except (aiohttp.ClientError, _BrokenError):
            return ExecuteResponse(ending=ENDING_LOST, detail="its replica broke off, or did not answer in HTTP")


class _BrokenError(Exception):
    pass


async def _once(request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
    """aiohttp sends a GET, PUT or DELETE again when a connection breaks, which could run a request twice."""
    try:
        return await send(request)
    except aiohttp.ClientConnectorError:
        raise
    except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError) as error:
        raise _BrokenError from error


async def _read(answer: aiohttp.ClientResponse, limit: int) -> ExecuteResponse:
    chunks, size = [], 0
    async for chunk in answer.content.iter_any():
        chunks.append(chunk)
        if (size := size + len(chunk)) > limit:
            return ExecuteResponse(ending=ENDING_TOO_LARGE, detail=f"its answer is over the limit of {limit} bytes")
    return ExecuteResponse(
        ending=ENDING_ANSWERED,
        status=answer.status,
        detail=as_text((answer.reason or "").encode(errors="surrogateescape")),
        headers=from_http(answer.raw_headers),
        payload=b"".join(chunks),
    )
