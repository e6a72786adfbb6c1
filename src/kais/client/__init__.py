"""Sends requests to a live cluster."""

from kais.client.blocking import Client
from kais.client.calls import Answer, RequestError

__all__ = ["Answer", "Client", "RequestError"]
