"""Runs replicas as Pods, in one Kubernetes cluster or in one for each eAP."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kais.runtime.context import ServiceContext
    from kais_orchestrator.backends.backend import Backend


def make(context: "ServiceContext", options: Mapping[str, str]) -> "Backend":
    # `kais manifests` shares this package's Pods and names, and need not wait for the client to load.
    from kais_orchestrator.backends.kubernetes.backend import Kubernetes
    from kais_orchestrator.backends.kubernetes.options import Options

    return Kubernetes(context, Options.parse(options))
