"""Pools what all eAPs have learned of the services, for the orchestrator."""

import numpy as np

from kais.scheduling.tables import Grid, Table
from kais.scheduling.view import ServiceRow

AVERAGED_BY = {
    "arrivals": ("payload", "deadline"),
    "samples": ("run_time", "log_run_time", "log_spread", "turnaround", "stream_time"),
}


def pooled_services(by_eap: Grid[ServiceRow]) -> Table[ServiceRow]:
    """One table of services from [eap, service]."""
    pooled = by_eap[0].copy()
    columns, tables = np.asarray(pooled), np.asarray(by_eap)
    for count, fields in AVERAGED_BY.items():
        columns[count] = tables[count].sum(axis=0)
        shares = tables[count] / np.maximum(columns[count], 1e-9)
        for field in fields:
            columns[field] = (shares * tables[field]).sum(axis=0)
    return pooled
