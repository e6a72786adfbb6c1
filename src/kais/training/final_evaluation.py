"""Compares the chosen model with the heuristic and with its own start, on requests that it never saw."""

from dataclasses import dataclass

from kais.cluster.quantities import about_bytes
from kais.networks.file import save_model
from kais.policies.catalogue import resolve
from kais.runs.charts import Series, line_chart
from kais.runs.page import figure, page, section, table
from kais.training.evaluation import Score, gain, score
from kais.training.session import Session

HEADER = ["Policy", "Answered in time", "WAN", "Objective"]


@dataclass(frozen=True)
class FinalEvaluation:
    """Holds the table and the verdicts that `kais train` ends with."""

    rows: list[list[str]]
    verdicts: list[str]


def evaluate_final(session: Session) -> FinalEvaluation:
    """A model that turns out clearly worse than its start is replaced by it."""
    plan, checkpoint, out = session.plan, session.checkpoint, session.out
    heuristic = score(plan.test, resolve("heuristic"), None)
    kept = start = plan.score(plan.test, session.start)
    scores = {"heuristic": heuristic, f"{plan.policy}, at the start": start}
    if step := checkpoint.best_validation.step:
        trained = scores[f"{plan.policy}, after {step} steps"] = plan.score(plan.test, checkpoint.best)
        if (change := gain(trained, start)).is_loss:
            save_model(session.start, out)
            first = f"Training did not help ({change}), so {out} holds the starting model."
        else:
            kept, how = trained, "helped" if change.is_win else "made no clear difference"
            first = f"Training {how} ({change}). {out} holds the model of step {step}."
    else:
        first = f"Training did not help: no step beat the starting model, so {out} holds that one."
    return FinalEvaluation([_row(name, result) for name, result in scores.items()], [first, _against(heuristic, kept)])


def report(session: Session, evaluation: FinalEvaluation) -> str:
    plan, curve, validations = session.plan, session.checkpoint.curve, session.checkpoint.validations
    steps = [result.step for result in validations]
    rates = [
        Series("in training", range(1, len(curve) + 1), curve),
        Series("held out", steps, [result.throughput_rate for result in validations]),
    ]
    objective = [Series("held out", steps, [result.objective for result in validations])]
    return page(
        f"Training of {plan.policy}",
        f"{len(curve)} steps on {plan.description}, with the seed {plan.seed}",
        section("On unseen requests", table(HEADER, evaluation.rows), note=" ".join(evaluation.verdicts)),
        section(
            "Learning curve",
            figure(
                "Answered in time",
                line_chart(rates, x_label="step", y_label="share of requests"),
                note="Each step trains on other requests. The held-out ones are always the same.",
            ),
            figure(
                "Objective",
                line_chart(objective, x_label="step", y_label="objective"),
                note="The share answered in time, less the price of the WAN. The highest point chooses the model.",
            ),
        ),
    )


def _row(name: str, result: Score) -> list[str]:
    return [name, f"{result.throughput_rate:.3f}", about_bytes(result.wan_bytes), f"{result.objective:.3f}"]


def _against(heuristic: Score, kept: Score) -> str:
    lead = gain(kept, heuristic)
    if lead.is_loss:
        return f"It is worse than the heuristic ({lead}). Train for longer, or serve with --policy heuristic."
    return f"It {'beats' if lead.is_win else 'is no clear gain over'} the heuristic ({lead})."
