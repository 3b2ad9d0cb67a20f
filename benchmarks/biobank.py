"""The default call on a simulated biobank, beside adelie's SNP matrix and bigstatsr."""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

import bigpen as bp
from benchmarks.cohorts import biobank
from benchmarks.environments import python_for
from benchmarks.measuring import header, row
from bigpen.engine.threads import local_threads

CONTENDERS = Path(__file__).parent / "contenders"
TRAITS = "height", "disease", "onset"


def fit(folder: Path, trait: str, **keywords: object) -> dict:
    command = sys.executable, CONTENDERS / "bigpen_biobank.py", folder, trait, json.dumps(keywords)
    return json.loads(subprocess.check_output(command))


def time_adelie(folder: Path, trait: str, lambdas: list[float], patience: int) -> str:
    """On the λ values at which bigpen's default call stops, which adelie could not know."""
    script, threads = CONTENDERS / "adelie_biobank.py", str(local_threads())
    command = python_for("adelie"), script, folder, trait, threads, json.dumps(lambdas)
    try:
        answer = json.loads(subprocess.check_output(command, timeout=patience).splitlines()[-1])
    except subprocess.TimeoutExpired:
        return f"over {patience}"
    except subprocess.CalledProcessError:  # its solver gives up on some draws
        return "failed"
    return f"{answer['seconds']:.0f} + {answer['converting']:.0f} to convert"


def time_bigstatsr(folder: Path, trait: str, rscript: str, patience: int) -> str:
    """It takes no missing calls, so it gets their rounded means. Converting is not counted."""
    X = bp.read(folder / "chr*.bed", samples=folder / "pheno.tsv")
    X = X.isel(sample=X.split.values != "test")
    with tempfile.TemporaryDirectory() as scratch:
        X.sample.to_dataframe()[["age", "sex", trait]].to_csv(f"{scratch}/people.csv")
        with Path(scratch, "calls.bk").open("wb") as file:
            for first in range(0, X.shape[1], 1000):
                calls = X[:, first : first + 1000].values
                calls = np.where(np.isnan(calls), np.rint(np.nanmean(calls, axis=0)), calls)
                file.write(calls.astype(np.uint8).tobytes(order="F"))
        command = rscript, CONTENDERS / "bigstatsr_biobank.R", scratch, trait, str(local_threads())
        variables = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        with subprocess.Popen(
            command, env=variables, stdout=subprocess.PIPE, start_new_session=True
        ) as process:
            try:
                return f"{float(process.communicate(timeout=patience)[0].split()[-1]):.0f}"
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGKILL)  # with its workers
                return f"over {patience}"


def show(size: str, trait: str, call: str, answers: list[dict]) -> None:
    answer, seconds = answers[0], [own["seconds"] for own in answers]
    row(
        size,
        trait,
        call,
        f"{median(seconds):.3g}",
        f"{min(seconds):.3g} to {max(seconds):.3g}",
        f"{answer['best']} of {len(answer['lambdas'])}",
        f"{answer['selected']:,}",
        f"{answer['deviance']:.5g}",
        f"{answer['kkt']:.1e}",
        f"{answer['passes']:.1f}",
        f"{answer['peak'] / 1e9:.1f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sizes = ["4000x1000", "12000x24000", "20000x40000"]
    parser.add_argument(
        "sizes", nargs="*", default=sizes, help="PEOPLExVARIANTS, or a cohort's folder"
    )
    parser.add_argument("--traits", nargs="*", default=TRAITS, choices=[*TRAITS, "polygenic"])
    parser.add_argument("--folder", type=Path, default=Path("build/biobanks"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--memory", help="the budget of this bigpen")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-whole-path", action="store_true", help="only the default call")
    parser.add_argument("--no-adelie", action="store_true")
    parser.add_argument("--bigstatsr", metavar="RSCRIPT", help="an Rscript that has it")
    parser.add_argument("--patience", type=int, default=120, help="seconds until a peer is stopped")
    options = parser.parse_args()
    names = "s", "range", "best λ", "selected", "test deviance", "kkt", "passes", "peak GB"
    header("people × variants", "trait", "call", *names)
    for size in options.sizes:
        folder = Path(size)
        if not folder.is_dir():
            folder = biobank(options.folder, *map(int, size.split("x")), options.seed)
        for trait in options.traits:
            call = partial(fit, folder, trait, memory=options.memory)
            defaults = [call() for _ in range(options.repeats)]
            show(size, trait, "default", defaults)
            if not options.no_whole_path:
                show(
                    size, trait, "whole path", [call(n_lambdas=100) for _ in range(options.repeats)]
                )
            if not options.no_adelie:
                seconds = time_adelie(folder, trait, defaults[0]["lambdas"], options.patience)
                row(size, trait, "adelie", seconds, *[""] * (len(names) - 1))
            if options.bigstatsr and trait != "onset":  # it has no Cox model
                seconds = time_bigstatsr(folder, trait, options.bigstatsr, options.patience)
                row(size, trait, "bigstatsr", seconds, *[""] * (len(names) - 1))


if __name__ == "__main__":
    main()
