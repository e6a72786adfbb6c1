"""Removes a Compose project's replicas, which Compose knows nothing of.

The orchestrator cannot: it does not know a restart, which replicas must outlive, from the end. Every other service
depends on this one, so Compose stops it last.
"""

import signal

ENDINGS = {signal.SIGINT, signal.SIGTERM}


def main(project: str) -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, ENDINGS)  # before the slow import, so that an early signal is kept
    from kais_orchestrator.backends.docker import remove_all
    from kais_orchestrator.backends.docker_engine import Options

    signal.sigwait(ENDINGS)
    remove_all(Options(owner=project, image=""))
