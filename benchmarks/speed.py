"""Time 100-λ paths of bigpen and its peers, on the same data, λ values and cores."""

import argparse
import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from benchmarks.certificate import Referee
from benchmarks.environments import python_for
from benchmarks.workloads import WORKLOADS, Workload

CONTENDERS = Path(__file__).parent / "contenders"
CORES = len(os.sched_getaffinity(0))


def write_problem(folder: Path, work: Workload, referee: Referee, lambdas: np.ndarray) -> None:
    """Raw arrays, which R reads as easily as Python."""
    arrays = {
        "y": work.y.astype(float),
        "event": np.zeros(0) if work.event is None else work.event.astype(float),
        "lambdas": lambdas,
        "starts": referee.starts,
        "members": referee.members,
    }
    if sp.issparse(work.X):
        arrays |= {"X": work.X.data, "indices": work.X.indices, "indptr": work.X.indptr}
    else:
        arrays["X"] = work.X.ravel(order="F")
    for name, values in arrays.items():
        values.tofile(folder / name)
    meta = {
        "family": work.family,
        "standardize": work.standardize,
        "is_lasso": work.groups is None,
        "shape": work.X.shape,
        "arrays": {name: values.dtype.name for name, values in arrays.items()},
    }
    (folder / "problem.json").write_text(json.dumps(meta))


def run(name: str, folder: Path, folds: int, threads: int, repeats: int) -> dict:
    command = [python_for(name), CONTENDERS / f"run_{name}.py"]
    subprocess.run([*command, folder, *map(str, (folds, threads, repeats))], check=True)
    return json.loads((folder / "answer.json").read_text()) | {"threads": threads}


def compare(label: str, work: Workload, peers: list[str], folds: list[int], repeats: int) -> None:
    referee = Referee(work)
    lambdas = referee.lambda_max() * np.geomspace(1, work.lambda_ratio, 100)
    with tempfile.TemporaryDirectory() as temporary:
        folder, ours = Path(temporary), {}
        write_problem(folder, work, referee, lambdas)
        for name in "bigpen", *peers:
            # One path with each thread setting finds a peer's best.
            settings = [CORES] if name == "bigpen" else sorted({1, CORES})
            threads = settings[0]
            if len(settings) > 1:
                threads = min(settings, key=lambda t: run(name, folder, 0, t, 1)["seconds"])
            for count in folds:
                (folder / "gamma").unlink(missing_ok=True)
                answer = run(
                    name, folder, count, threads, 1 if count and name != "bigpen" else repeats
                )
                ours.setdefault(count, answer["seconds"])
                kkt = ""
                if (folder / "gamma").exists():
                    rows, slots, values = np.fromfile(folder / "gamma").reshape(3, -1)
                    entries = values, (rows.astype(int), slots.astype(int))
                    gamma = sp.csr_array(entries, (len(lambdas), len(referee.members)))
                    kkt = f"{referee.worst_kkt(gamma, lambdas):.1e}"
                cells = [
                    label,
                    count or "",
                    name,
                    threads,
                    f"{answer['seconds']:.3g}",
                    f"{answer['seconds'] / ours[count]:.1f}",
                    kkt,
                    answer.get("sweeps", ""),
                    f"{answer['passes']:.1f}" if "passes" in answer else "",
                    f"{answer['peak'] / 1e9:.2f}",
                ]
                print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"by default all of: {', '.join(WORKLOADS)}")
    parser.add_argument("--peers", nargs="*", default=["adelie"])
    parser.add_argument("--folds", nargs="+", type=int, default=[0, 10], help="0 is the path alone")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print("| workload | folds | library | threads | s | ratio | kkt | sweeps | passes | peak GB |")
    print("| --- " * 10 + "|")
    for name in options.workloads or WORKLOADS:
        compare(name, WORKLOADS[name](options.seed), options.peers, options.folds, options.repeats)


if __name__ == "__main__":
    main()
