"""Draw docs/speed.png from the table of paths and folds in docs/benchmarks.md."""

from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
COLOURS = {"adelie": "#0072b2", "glmnet": "#d55e00", "skglm": "#009e73", "dask_glm": "#cc79a7"}


def main() -> None:
    lines = (DOCS / "benchmarks.md").read_text().splitlines()
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    rows = [row for row in cells if len(row) == 9 and row[2] in COLOURS and row[5]]
    labels = [f"{row[0]}, {row[1]} folds" if row[1] else row[0] for row in rows]
    order = list(dict.fromkeys(labels))
    figure = Figure(figsize=(7.5, 6), layout="constrained")
    ax = figure.subplots()
    for label, (_, _, peer, _, _, ratio, *_) in zip(labels, rows, strict=True):
        height = order.index(label) + 0.15 * (list(COLOURS).index(peer) - 1)
        marker = ">" if ratio.startswith("over") else "o"
        ax.plot(float(ratio.removeprefix("over")), height, marker, color=COLOURS[peer])
    for peer, colour in COLOURS.items():
        ax.plot([], [], "o", color=colour, label=peer)
    ax.plot([], [], ">", color="grey", label="stopped there")
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlabel="the peer's time over bigpen's", ylim=(len(order), -1))
    ax.set_yticks(range(len(order)), order)
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.grid(axis="y", color="0.9")
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(DOCS / "speed.png", dpi=100)


if __name__ == "__main__":
    main()
