"""Carries calls between the services: gRPC channels and servers, headers, receipts and circuit breakers."""
