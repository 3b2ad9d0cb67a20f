"""Draw docs/speed.png from benchmarks/speed.csv."""

import csv
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

DOCS = Path(__file__).parents[1] / "docs"
COLOURS = {"adelie": "#0072b2", "glmnet": "#d55e00", "skglm": "#009e73", "dask_glm": "#cc79a7"}


def main() -> None:
    with Path(__file__).with_name("speed.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["library"] in COLOURS and row["ratio"]]
    labels = [row["workload"] + (f", {row['folds']} folds" if row["folds"] else "") for row in rows]
    order = list(dict.fromkeys(labels))
    figure = Figure(figsize=(7.5, 1.2 + 0.25 * len(order)), layout="constrained")
    ax = figure.subplots()
    for label, row in zip(labels, rows, strict=True):
        peer, ratio = row["library"], row["ratio"]
        height = order.index(label) + 0.15 * (list(COLOURS).index(peer) - 1)
        marker = ">" if ratio.startswith("over") else "o"
        ax.plot(float(ratio.removeprefix("over")), height, marker, color=COLOURS[peer])
    for peer in dict.fromkeys(row["library"] for row in rows):
        ax.plot([], [], "o", color=COLOURS[peer], label=peer)
    if any(row["ratio"].startswith("over") for row in rows):
        ax.plot([], [], ">", color="grey", label="stopped there")
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlabel="the peer's time over bigpen's", ylim=(len(order), -1))
    ax.set_yticks(range(len(order)), order)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.grid(axis="y", color="0.9")
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(DOCS / "speed.png", dpi=100)


if __name__ == "__main__":
    main()
