"""Serves event streams, and bodies of any size in both directions: stream_server.py PORT."""

import asyncio
import sys
import time

import uvloop
from aiohttp import web

PIECE = bytes(2**18)


async def events(request: web.Request) -> web.StreamResponse:
    """Each event holds the time at which it was sent, on a clock that the whole machine shares."""
    response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    await response.prepare(request)
    for _ in range(int(request.query["count"])):
        await response.write(b"data: %.6f\n\n" % time.monotonic())
        await asyncio.sleep(float(request.query["pause"]))
    return response


async def download(request: web.Request) -> web.StreamResponse:
    response = web.StreamResponse()
    await response.prepare(request)
    for _ in range(int(request.query["size"]) // len(PIECE)):
        await response.write(PIECE)
    return response


async def upload(request: web.Request) -> web.Response:
    return web.Response(text=str(sum([len(piece) async for piece in request.content.iter_any()])))


if __name__ == "__main__":
    app = web.Application()
    app.add_routes([web.get("/events", events), web.get("/download", download), web.post("/upload", upload)])
    web.run_app(app, host="127.0.0.1", port=int(sys.argv[1]), print=None, access_log=None, loop=uvloop.new_event_loop())
