"""Says who may call a monitor."""

from kais.security.tls import Tier
from kais.transport.servers import EVERYONE

CALLERS = {
    "GetReport": EVERYONE,
    "WatchReport": {Tier.EAP, Tier.CLOUD, Tier.OPERATOR},
    "Join": {Tier.NODE},
    "ReportDemand": {Tier.EAP},
}
