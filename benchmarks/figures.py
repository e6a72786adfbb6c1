"""Compares and prints what contenders reached in the same rounds."""

import statistics

Figures = dict[str, list[float]]  # by column, a value for each round


def print_table(rows: dict[str, Figures], baselines: list[str]) -> None:
    """Each figure is the median over the rounds, and each ratio to a baseline the median of each round's own."""
    ratios = {
        f"{ours} ÷ {theirs}": {
            column: [a / b for a, b in zip(values, rows[theirs][column], strict=True)]
            for column, values in figures.items()
        }
        for ours, figures in rows.items()
        if ours not in baselines
        for theirs in baselines
    }
    print(f"{'':38}" + "".join(f"{column:>14}" for column in rows[baselines[0]]))
    for name, figures in (rows | ratios).items():
        print(f"{name:38}" + "".join(f"{statistics.median(values):14.2f}" for values in figures.values()))
