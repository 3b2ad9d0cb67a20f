"""The default call on a simulated biobank, beside an earlier bigpen and adelie's SNP matrix."""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from benchmarks.cohorts import biobank
from benchmarks.environments import python_at, python_for
from benchmarks.measuring import header, row
from bigpen.engine.threads import local_threads

CONTENDERS = Path(__file__).parent / "contenders"
TRAITS = "height", "disease", "onset"
BASELINE = "44f095d"
# adelie is stopped after this many seconds.
PATIENCE = 120


def fit(python: str, folder: Path, trait: str, **keywords: object) -> dict:
    command = python, CONTENDERS / "bigpen_biobank.py", folder, trait, json.dumps(keywords)
    return json.loads(subprocess.check_output(command))


def baseline(folder: Path, trait: str, reuse: bool) -> dict:
    """It takes many minutes, so its figures are kept beside the data."""
    file = folder / f"{BASELINE}-{trait}.json"
    if not (reuse and file.exists()):
        file.write_text(json.dumps(fit(python_at(BASELINE), folder, trait)))
    return json.loads(file.read_text())


def time_adelie(folder: Path, trait: str, lambdas: list[float]) -> str:
    """On the λ values at which bigpen's default call stops, which adelie could not know."""
    script, threads = CONTENDERS / "adelie_biobank.py", str(local_threads())
    command = python_for("adelie"), script, folder, trait, threads, json.dumps(lambdas)
    try:
        answer = json.loads(subprocess.check_output(command, timeout=PATIENCE).splitlines()[-1])
    except subprocess.TimeoutExpired:
        return f"over {PATIENCE}"
    except subprocess.CalledProcessError:  # its solver gives up on some draws
        return "failed"
    return f"{answer['seconds']:.0f} + {answer['converting']:.0f} to convert"


def show(size: str, trait: str, call: str, answer: dict, base: dict | None) -> None:
    row(
        size,
        trait,
        call,
        f"{answer['seconds']:.3g}",
        f"{base['seconds'] / answer['seconds']:.3g}" if base else "",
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
    parser.add_argument("sizes", nargs="*", default=sizes, help="PEOPLExVARIANTS")
    parser.add_argument("--traits", nargs="*", default=TRAITS, choices=TRAITS)
    parser.add_argument("--folder", type=Path, default=Path("build/biobanks"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--memory", help="the budget of this bigpen")
    parser.add_argument("--baseline", choices=["time", "reuse", "skip"], default="time")
    parser.add_argument("--no-whole-path", action="store_true", help="only the default call")
    parser.add_argument("--no-adelie", action="store_true")
    options = parser.parse_args()
    names = "s", "speed-up", "best λ", "selected", "test deviance", "kkt", "passes", "peak GB"
    header("people × variants", "trait", "call", *names)
    for size in options.sizes:
        people, variants = map(int, size.split("x"))
        folder = biobank(options.folder, people, variants, options.seed)
        size = f"{people:,} × {variants:,}"
        for trait in options.traits:
            base = None
            if options.baseline != "skip":
                base = baseline(folder, trait, options.baseline == "reuse")
                show(size, trait, BASELINE, base, base)
            default = fit(sys.executable, folder, trait, memory=options.memory)
            show(size, trait, "default", default, base)
            if not options.no_whole_path:
                whole = fit(sys.executable, folder, trait, memory=options.memory, n_lambdas=100)
                show(size, trait, "whole path", whole, base)
            if not options.no_adelie:
                seconds = time_adelie(folder, trait, default["lambdas"])
                row(size, trait, "adelie", seconds, *[""] * (len(names) - 1))


if __name__ == "__main__":
    main()
