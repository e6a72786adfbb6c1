"""Parses what `--backend-option KEY=VALUE` can say to the Kubernetes back end."""

import re
import secrets
import socket
from collections.abc import Mapping
from dataclasses import dataclass, field, fields

from kais.errors import InputError
from kais.text import hint, quoted
from kais_orchestrator.backends.kubernetes import names


@dataclass(frozen=True)
class Options:
    """Holds the Kubernetes back end's options."""

    namespace: str = names.NAMESPACE
    topology: str = names.Topology.SINGLE  # with `multi`, each eAP has the kubeconfig's context of its own name
    kubeconfig: str | None = None  # none is read unless it is named here
    context: str | None = None  # the cloud's. Default: the Pod's own cluster, or with `single` the current context
    image: str = names.SLIM_IMAGE  # runs the services that have no image of their own
    identity: str = field(default_factory=lambda: f"{socket.gethostname()}-{secrets.token_hex(4)}")  # in the Lease
    lease: str = "15"  # seconds

    @classmethod
    def parse(cls, given: Mapping[str, str]) -> "Options":
        known = [option.name for option in fields(cls)]
        for key, value in given.items():
            if key not in known:
                raise InputError(f"--backend-option: Kubernetes has no option {quoted(key)}; {hint(key, known)}")
            if not value:
                raise InputError(f"--backend-option {key} has no value")
        options = cls(**given)
        names.check_namespace(options.namespace)
        if options.topology not in list(names.Topology):
            raise InputError(f"--backend-option topology is `single` or `multi`, not {quoted(options.topology)}")
        if not re.fullmatch(r"[1-9][0-9]{0,3}", options.lease):
            raise InputError(f"--backend-option lease is from 1 to 9999 seconds, not {quoted(options.lease)}")
        if not options.kubeconfig and (options.context or options.topology == names.Topology.MULTI):
            raise InputError("contexts need --backend-option kubeconfig=FILE")
        return options
