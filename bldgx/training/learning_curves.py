"""A run's loss and validation scores, as a table and a picture."""

import csv
from pathlib import Path

from matplotlib.figure import Figure


def write_csv(path: Path, rows: list[dict[str, float]]) -> None:
    columns = list(
        dict.fromkeys(["step", "minutes", "loss", *(key for row in rows for key in row)])
    )
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows({key: round(value, 4) for key, value in row.items()} for row in rows)


def write_png(path: Path, rows: list[dict[str, float]]) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    loss, scores = figure.subplots(1, 2)
    sites = [
        key for key in dict.fromkeys(key for row in rows for key in row) if key.startswith("iou ")
    ]
    for axes, key in [(loss, "loss"), *((scores, site) for site in sites)]:
        points = [(row["step"], row[key]) for row in rows if key in row]
        # A dollar sign in a folder's name would start mathematics.
        label = key.replace("$", r"\$")
        axes.plot(*zip(*points, strict=True), marker=".", label=label)
    loss.set(xlabel="step", title="Training loss")
    scores.set(xlabel="step", title="Validation IoU")
    scores.legend(fontsize="small")
    figure.savefig(path, dpi=110)
