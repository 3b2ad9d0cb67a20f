"""Rerun the papers' studies from a folder of data, and print the figures of docs/papers.md."""

import argparse
import importlib
import pkgutil
import time
from pathlib import Path


def main() -> None:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    studies = [module.name for module in modules if not module.name.startswith("_")]
    parser = argparse.ArgumentParser("python -m benchmarks.studies", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"by default all of: {', '.join(studies)}"
    )
    parser.add_argument(
        "--data",
        type=Path,
        required=True,
        metavar="FOLDER",
        help="holds a folder for each data set; each study's module lists its files",
    )
    parser.add_argument("--out", type=Path, default=Path("build/studies"), metavar="FOLDER")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in studies]:
        parser.error(f"there is no study {unknown[0]!r}; choose from {', '.join(studies)}")
    if not options.data.is_dir():
        parser.error(f"{options.data} is not a folder")
    for name in options.names or studies:
        out = options.out / name
        out.mkdir(parents=True, exist_ok=True)
        print(f"## {name}\n", flush=True)
        started = time.monotonic()
        importlib.import_module(f"benchmarks.studies.{name}").run(options.data, out)
        print(f"\n{name} took {time.monotonic() - started:.0f} s. Its files are in {out}.\n")


if __name__ == "__main__":
    main()
