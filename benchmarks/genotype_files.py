"""Converting BGEN, VCF and BCF, beside plink2 and the readers' libraries.

``python -m benchmarks.genotype_files``. It needs plink2, which also writes the files.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import bigpen as bp
from benchmarks.measuring import header, measured, row

# For each kind of file: its ending, how plink2 writes it, and the field with its values.
KINDS = {
    "BGEN 1.2, 8 bits": ("bgen", "bgen-1.2 bits=8 ref-first", None),
    "BGEN 1.3, 16 bits": ("bgen", "bgen-1.3 bits=16 ref-first", None),
    "VCF, GT": ("vcf.gz", "vcf bgz", "GT"),
    "VCF, DS": ("vcf.gz", "vcf bgz vcf-dosage=DS-force", "DS"),
    "BCF, GT": ("bcf", "bcf", "GT"),
    "BCF, DS": ("bcf", "bcf vcf-dosage=DS-force", "DS"),
}


def plink2(*words: object) -> float:
    start = time.perf_counter()
    subprocess.run(
        ["plink2", "--memory", "2000", *map(str, words)], check=True, capture_output=True
    )
    return time.perf_counter() - start


def write(stem: Path, n: int, p: int, kind: str) -> Path:
    ending, export, _ = KINDS[kind]
    cohort = "--dummy", n, p, 0.01, "acgt", "dosage-freq=0.3", "--seed", 1
    plink2(*cohort, "--export", *export.split(), "--out", stem)
    return Path(f"{stem}.{ending}")


def convert(file: Path, memory: str) -> None:
    with bp.set_options(memory=memory, progress=False):
        bp.convert(file, file.with_suffix(".zarr"), overwrite=True)


def decode(file: Path, field: str | None) -> None:
    """Have the library make each variant's values, and keep none."""
    if field is None:
        from bgen import BgenReader

        with BgenReader(file) as variants:
            for variant in variants:
                _ = variant.alt_dosage
    else:
        from cyvcf2 import VCF

        for record in VCF(str(file)):
            _ = record.format("GT", int)  # a dosage needs the call too, for its ploidy
            if field != "GT":
                _ = record.format(field)


def by_plink2(file: Path, field: str | None, threads: int) -> float:
    flag = "--" + file.name.split(".")[1]
    modifiers = {None: ["ref-first"], "GT": [], "DS": ["dosage=DS"]}[field]
    out = file.with_name("imported")
    return plink2(flag, file, *modifiers, "--threads", threads, "--make-pgen", "--out", out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="where to put about 5 GB of temporary files")
    parser.add_argument("--samples", type=int, default=20_000)
    parser.add_argument("--variants", type=int, default=2_000)
    parser.add_argument("--memory", default="200MB")
    parser.add_argument("--times", type=int, default=10, help="the larger size; 0 leaves it out")
    options = parser.parse_args()
    n, p = options.samples, options.variants
    peaks = "peak MB", f"at {options.times} times the variants"
    header("file", "convert, s", "library alone, s", "ratio", "plink2, s", *peaks)
    for kind, (_, _, field) in KINDS.items():
        folder = Path(tempfile.mkdtemp(dir=options.folder))
        try:
            small, file = write(folder / "small", 50, 5, kind), write(folder / "g", n, p, kind)
            warm_up = partial(convert, small, options.memory)
            _, ours, peak = measured(partial(convert, file, options.memory), warm_up)
            _, bare, _ = measured(partial(decode, file, field), partial(decode, small, field))
            theirs = by_plink2(file, field, threads=2)
            larger = ""
            if options.times:
                file = write(folder / "g", n, options.times * p, kind)
                larger = f"{measured(partial(convert, file, options.memory), warm_up)[2]:,.0f}"
            seconds = (f"{value:.2f}" for value in (ours, bare, ours / bare, theirs))
            row(kind, *seconds, f"{peak:,.0f}", larger)
        finally:
            shutil.rmtree(folder)


if __name__ == "__main__":
    main()
