"""Carries calls and requests: gRPC channels and servers, the link, HTTP/1.1 and HTTP/2, headers and breakers."""
