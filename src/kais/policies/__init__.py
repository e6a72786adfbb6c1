"""Holds the named policies, and the interfaces that the simulator and the services call them through."""
