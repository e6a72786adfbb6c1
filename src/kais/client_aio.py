"""Offers the asyncio client at its released import path."""

from kais.client.aio import AsyncClient
from kais.client.calls import Answer, RequestError

__all__ = ["Answer", "AsyncClient", "RequestError"]
