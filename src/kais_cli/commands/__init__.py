"""Holds one module for each command. Heavy imports stay inside the commands, so that `kais --help` is quick."""
