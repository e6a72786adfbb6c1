"""A stock FastAPI server that knows nothing of KaiS: `shop.py PORT`."""

import asyncio
import json
import os
import sys

import uvicorn
from fastapi import FastAPI, Request, Response, WebSocket
from fastapi.responses import StreamingResponse

app = FastAPI()


@app.post("/v1/chat/completions")
async def chat(request: Request):
    """Says its process's id, and then counts up to `max_tokens`, ten times a second."""
    asked = await request.json()

    async def events():
        for word in os.getpid(), *range(asked["max_tokens"]):
            choice = {"index": 0, "delta": {"content": str(word)}, "finish_reason": None}
            chunk = {"id": "1", "object": "chat.completion.chunk", "created": 0, "model": "m", "choices": [choice]}
            yield f"data: {json.dumps(chunk)}\n\n"
            await asyncio.sleep(0.1)
        yield "data: [DONE]\n\n"

    return StreamingResponse(events(), media_type="text/event-stream")


@app.websocket("/echo")
async def echo(socket: WebSocket):
    await socket.accept(subprotocol=next(iter(socket.scope["subprotocols"]), None))
    await socket.send_text(str(os.getpid()))
    async for message in socket.iter_bytes():
        await socket.send_bytes(message)


@app.get("/items/")
async def items(response: Response):
    response.set_cookie("basket", "1")
    return ["tea"]


@app.api_route("/bytes/{size}", methods=["GET", "POST"])
async def some_bytes(size: int, request: Request, wait: float = 0):
    async for _ in request.stream():
        pass
    await asyncio.sleep(wait)
    return Response(bytes(size))


uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]), log_level="warning")
