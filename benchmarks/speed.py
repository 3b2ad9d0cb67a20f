"""Time 100-λ paths of bigpen and its peers, on the same data, λ values and cores.

It prints the rows of ``speed.csv``, which ``benchmarks.plot`` draws.
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from benchmarks.certificate import Referee
from benchmarks.environments import python_for
from benchmarks.workloads import WORKLOADS, Workload, published

CONTENDERS = Path(__file__).parent / "contenders"
# A peer's path is stopped once it has taken this many seconds, and this multiple of bigpen's time.
PATIENCE, SLOWER = 20, 1.25
CORES = len(os.sched_getaffinity(0))


def row(*cells: object) -> None:
    print(*cells, sep=",", flush=True)


def write_problem(folder: Path, work: Workload, referee: Referee, lambdas: np.ndarray) -> None:
    """Raw arrays, which R reads as easily as Python."""
    arrays = {
        "y": work.y.astype(float).ravel(order="F"),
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
        "concavity": work.concavity,
        "is_lasso": work.groups is None,
        "shape": work.X.shape,
        "arrays": {name: values.dtype.name for name, values in arrays.items()},
    }
    (folder / "problem.json").write_text(json.dumps(meta))


def run(
    name: str, folder: Path, folds: int, threads: int, repeats: int, limit: float = np.inf
) -> dict:
    """A contender's answer, with its coefficients if it gave any. One call may take `limit` s."""
    script = next(CONTENDERS.glob(f"run_{name}.*"))
    command = ["Rscript" if script.suffix == ".R" else python_for(name), script, folder]
    (started := folder / "started").unlink(missing_ok=True)
    with subprocess.Popen([*command, *map(str, (folds, threads, repeats))]) as process:
        while process.poll() is None:
            time.sleep(0.2)
            if started.exists() and time.time() - started.stat().st_mtime > limit:
                process.kill()
                return {"seconds": np.inf, "limit": limit}
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    answer = json.loads((folder / "answer.json").read_text()) | {"threads": threads}
    if (file := folder / "gamma").exists():
        answer["gamma"] = np.fromfile(file).reshape(3, -1)
        file.unlink()
    return answer


def entrants(label: str, work: Workload) -> list[str]:
    """The peers that can fit a workload."""
    if work.groups is not None:
        return ["adelie"]
    if work.concavity:
        return ["skglm"]
    if work.n_responses > 1:
        return ["adelie", "glmnet"]
    return ["adelie", "glmnet", "skglm", *["dask_glm"] * (label == "wide-logistic")]


def compare(label: str, work: Workload, peers: list[str], with_folds: bool, repeats: int) -> None:
    referee, ours = Referee(work), {}
    lambdas = referee.lambda_max() * np.geomspace(1, work.lambda_ratio, 100)

    def show(name: str, folds: int, answer: dict) -> None:
        kkt, seconds = "", answer["seconds"]
        if "limit" in answer:
            limit = answer["limit"]
            row(
                label,
                "",
                name,
                "",
                f"over {limit:.0f}",
                "",
                f"over {limit / ours[0]:.2g}",
                "",
                "",
                "",
            )
            return
        if "gamma" in answer:
            rows, slots, values = answer["gamma"]
            gamma = sp.csr_array(
                (values, (rows.astype(int), slots.astype(int))),
                (len(lambdas), len(referee.rows)),
            )
            kkt = f"{referee.worst_kkt(gamma, lambdas, answer.get('first', 0)):.1e}"
        ratio = f"{seconds / ours.setdefault(folds, seconds):.2g}"
        passes = f"{answer['passes']:.1f}" if "passes" in answer else ""
        row(
            label,
            folds or "",
            name,
            answer["threads"],
            f"{seconds:.3g}",
            "{:.3g} to {:.3g}".format(*answer["range"]),
            ratio,
            kkt,
            passes,
            f"{answer['peak'] / 1e9:.1f}",
        )

    with tempfile.TemporaryDirectory() as temporary:
        write_problem(folder := Path(temporary), work, referee, lambdas)
        for name in "bigpen", *peers:
            settings = (
                sorted({1, CORES}) if name == "adelie" else [1 if name == "glmnet" else CORES]
            )
            try:
                limit = max(PATIENCE, SLOWER * ours.get(0, np.inf))
                answers = [run(name, folder, 0, threads, repeats, limit) for threads in settings]
                best = min(answers, key=lambda answer: answer["seconds"])
                show(name, 0, best)
                if with_folds and name in ("bigpen", "adelie"):
                    show(name, 10, run(name, folder, 10, best.get("threads", 1), repeats))
                if with_folds and name == "bigpen":
                    show(name, 10, run(name, folder, 10, 1, repeats))
            except (subprocess.SubprocessError, FileNotFoundError):
                row(label, "", name, "", "failed", *[""] * 5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"by default all of: {', '.join(WORKLOADS)}")
    parser.add_argument("--peers", nargs="*", help="by default all that can fit each workload")
    parser.add_argument("--no-folds", action="store_true", help="leave cross-validation out")
    parser.add_argument("--data", type=Path, help="a folder with breast_pcr/ and glioblastoma/")
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    workloads = WORKLOADS | (published(options.data) if options.data else {})
    row(
        "workload", "folds", "library", "threads", "s", "range", "ratio", "kkt", "passes", "peak GB"
    )
    for name in options.workloads or workloads:
        work = workloads[name](options.seed)
        peers = [
            peer for peer in entrants(name, work) if options.peers is None or peer in options.peers
        ]
        with_folds = name in ("pathway", "methylation", "mutation") and not options.no_folds
        compare(name, work, peers, with_folds, options.repeats)


if __name__ == "__main__":
    main()
