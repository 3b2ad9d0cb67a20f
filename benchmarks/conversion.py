"""Converting large text matrices: ``python -m benchmarks.conversion``."""

import argparse
import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bigpen as bp
from benchmarks.measuring import header, measured, row

_CELL_BYTES = 7  # "1.2345" and a tab
_DISTINCT_BYTES = 50_000_000


def write_matrix(path: Path, rows: int, columns: int) -> None:
    """Lines repeat, but too far apart for a chunk of the store to compress the better for it."""
    rng = np.random.default_rng(0)
    distinct = max(1, min(rows, _DISTINCT_BYTES // (_CELL_BYTES * columns)))
    cells = rng.integers(ord("0"), ord("9") + 1, (distinct, columns, _CELL_BYTES), np.uint8)
    cells[..., 0], cells[..., 2] = ord("\t"), ord(".")
    with path.open("wb") as file:
        file.write("\t".join(["id", *(f"c{i}" for i in range(columns))]).encode() + b"\n")
        for i in range(rows):
            # Each round is turned by one more cell, so that no column repeats either.
            line, turn = cells[i % distinct], i // distinct % columns
            file.writelines([b"r%d" % i, line[turn:].tobytes(), line[:turn].tobytes(), b"\n"])


def convert(path: Path, orientation: str) -> None:
    with bp.set_options(memory="1GB", progress=False):
        bp.convert(path, path.with_suffix(".zarr"), orientation=orientation)
    shutil.rmtree(path.with_suffix(".zarr"))


def read_csv(path: Path) -> None:
    pd.read_csv(path, sep="\t", index_col=0)


def compare(folder: Path, n: int, p: int, with_pandas: bool) -> list[float]:
    """Print a row for each orientation of n samples × p features, and return the times."""
    small, path, times = folder / "small.tsv", folder / "matrix.tsv", []
    write_matrix(small, 5, 5)
    for orientation, shape in ("features-in-rows", (p, n)), ("samples-in-rows", (n, p)):
        write_matrix(path, *shape)
        calls = (partial(convert, file, orientation) for file in (path, small))
        _, seconds, peak = measured(*calls)
        others = ["", ""]
        if with_pandas:
            _, their_seconds, their_peak = measured(
                partial(read_csv, path), partial(read_csv, small)
            )
            others = [f"{their_seconds:.1f}", f"{their_peak:,.0f}"]
        size = f"{path.stat().st_size / 1e9:.2f}"
        row(
            f"{shape[0]:,} × {shape[1]:,}",
            orientation,
            size,
            f"{seconds:.1f}",
            f"{peak:,.0f}",
            *others,
        )
        times.append(seconds)
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="where to put about 7 GB of temporary files")
    parser.add_argument("--scale", type=float, default=1, help="a factor on the number of features")
    options = parser.parse_args()
    if options.folder:
        Path(options.folder).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        header(
            "rows × columns",
            "orientation",
            "GB",
            "convert, s",
            "peak MB",
            "pandas.read_csv, s",
            "its peak MB",
        )
        compare(Path(folder), 10_000, max(2, round(28_600 * options.scale)), with_pandas=True)
        tall, wide = compare(Path(folder), 500, max(2, round(300_000 * options.scale)), False)
    print(f"\nThe wide table takes {wide / tall:.2f} times as long as its transpose.")


if __name__ == "__main__":
    main()
