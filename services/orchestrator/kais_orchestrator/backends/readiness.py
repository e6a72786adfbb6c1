"""Probes whether a replica is ready to take requests."""

import asyncio

import aiohttp

SECONDS = 1.0


async def answers(address: str, path: str | None) -> bool:
    """With a path, that a GET of it succeeds or redirects. Without, that the port accepts connections."""
    try:
        async with asyncio.timeout(SECONDS):
            if path:
                async with aiohttp.request("GET", f"http://{address}{path}", allow_redirects=False) as response:
                    return response.status < 400
            host, _, port = address.rpartition(":")
            _, writer = await asyncio.open_connection(host.strip("[]"), int(port))
            writer.close()
            return True
    except (OSError, aiohttp.ClientError):
        return False
