"""`kais report` shows what a live cluster served, and why requests missed."""

from dataclasses import replace

from kais_cli import options


def report(
    out: options.OutFolder,
    state: options.StateFolder = options.DEFAULT_STATE,
    since: options.Since = None,
    to: options.TrainerAddress = None,
    certs: options.TrainerCertificates = None,
) -> None:
    """Write the traffic that a cluster served, running or stopped, as a run's folder with the cause of each miss.

    Example: kais report --state .kais --since 24h --out yesterday
    """
    from kais.runs.folder import write_run
    from kais.runs.terminal import print_summary
    from kais.storage import check_folder
    from kais_cli.history import recorded_run
    from kais_dispatcher.causes import MEANINGS

    check_folder(out)
    print_summary(write_run(replace(recorded_run(state, since, to, certs), meanings=MEANINGS), out))
    print(f"\nReport: {out / 'report.html'}")
