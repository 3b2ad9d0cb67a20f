"""Fits that real studies bring, each beside the plain fit that it should be close to.

dosages: 8-bit dosages beside the hard calls of the same people, both from memory.
rare: a file of mostly rare variants within a budget, beside its common variants alone, and beside
    one with twice as many rare ones.
multinomial: four classes beside two, on linked variants.
mcp: group MCP beside the group lasso, with 1% cases and overlapping windows.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np

import bigpen as bp
from benchmarks.cohorts import REGION, region
from benchmarks.measuring import header, measured, row

SIZES = {
    "dosages": "30000x6000",
    "rare": "50000x200000",
    "multinomial": "3000x500",
    "mcp": "3000x4000",
}
# The share of cells that imputation is unsure of.
UNCERTAIN = 0.3
# Nine variants in ten have a frequency between these.
RARE_FREQUENCIES = 2e-5, 1e-3


def linked_calls(options, rng, people, variants):
    """(people, variants), from the start of `--cohort` if that is given."""
    if options.cohort:
        return bp.read(options.cohort)[:people, :variants].values
    regions = [region(rng, people) for _ in range(0, variants, REGION)]
    return np.concatenate(regions)[:variants].T


def liability(rng, calls, share=1 / 40):
    causal = np.nan_to_num(calls[:, rng.random(calls.shape[1]) < share])
    genetic = causal @ rng.standard_normal(causal.shape[1])
    return (genetic - genetic.mean()) / genetic.std() + rng.standard_normal(len(calls))


def dosage_fits(options, rng, people, variants):
    calls = linked_calls(options, rng, people, variants)
    outcome, dosages = bp.Linear(liability(rng, calls)), np.empty(calls.shape, np.float32, "F")
    for j, own in enumerate(calls.T):
        doubt = np.maximum(rng.random(people) / UNCERTAIN - (1 / UNCERTAIN - 1), 0) ** 4
        expected = np.nan_to_num(own + doubt * (np.nanmean(own) - own), nan=np.nanmean(own))
        dosages[:, j] = np.rint(127.5 * expected) / 127.5
    return {
        "hard calls": partial(bp.regress, calls, outcome),
        "dosages": partial(bp.regress, dosages, outcome),
    }


def multinomial_fits(options, rng, people, variants):
    calls = linked_calls(options, rng, people, variants)
    classes = np.argmax([liability(rng, calls) for _ in range(4)], axis=0)
    return {
        "logistic": partial(bp.regress, calls, bp.Logistic(classes < 2)),
        "multinomial": partial(bp.regress, calls, bp.Multinomial(classes)),
    }


def mcp_fits(options, rng, people, variants):
    calls = linked_calls(options, rng, people, variants)
    risk = liability(rng, calls, share=1 / 400)
    windows = {first: range(first, first + 20) for first in range(0, variants - 19, 10)}
    outcome = bp.Logistic(risk > np.quantile(risk, 0.99))
    fit = partial(bp.regress, calls, outcome, groups=windows, cv=None, n_lambdas=30)
    return {"group lasso": fit, "group MCP": partial(fit, penalty="mcp")}


def exome(folder, seed, people, common, rare):
    """A PLINK set and a trait, which are written unless they exist. Only common variants matter."""
    stem = folder / f"exome-{people}-{common}-{rare}-{seed}"
    if not stem.with_suffix(".npy").exists():
        folder.mkdir(parents=True, exist_ok=True)
        rng, rare_rng = np.random.default_rng(seed), np.random.default_rng([seed, 1])
        genetic = np.zeros(people)
        with stem.with_suffix(".bed").open("wb") as bed:
            bed.write(bytes([0x6C, 0x1B, 0x01]))
            for first in range(0, common, REGION):
                for own in region(rng, people)[: common - first]:
                    genetic += rng.standard_normal() * own if rng.random() < 1 / 100 else 0
                    bits = np.stack([own == 0, own < 2], axis=1)
                    bed.write(np.packbits(bits, bitorder="little").tobytes())
                    bed.write(rare_rows(rare_rng, people, rare // common))
        ids = range(common * (1 + rare // common))
        stem.with_suffix(".fam").write_text("".join(f"p{i} p{i} 0 0 0 -9\n" for i in range(people)))
        stem.with_suffix(".bim").write_text("".join(f"1\tv{j}\t0\t{j + 1}\tC\tT\n" for j in ids))
        np.save(stem, genetic / genetic.std() + rng.standard_normal(people))
    return stem


def rare_rows(rng, people, count):
    """In a .bed file, clearing a sample's low bit gives it one copy."""
    rows = np.full((count, -(-people // 4)), 0xFF, np.uint8)
    frequencies = np.exp(rng.uniform(*np.log(RARE_FREQUENCIES), count))
    variants = np.repeat(np.arange(count), rng.binomial(2 * people, frequencies))
    carriers = rng.integers(people, size=len(variants))
    np.bitwise_and.at(rows, (variants, carriers // 4), ~(1 << 2 * (carriers % 4)).astype(np.uint8))
    return rows.tobytes()


def fit_exome(stem, memory, **keywords):
    with bp.set_options(memory=memory):
        trait = bp.Linear(np.load(stem.with_suffix(".npy")))
        return bp.regress(bp.read(stem.with_suffix(".bed")), trait, **keywords)


def rare_fits(options, rng, people, variants):
    common = variants // 10
    return {
        f"{common:,} common and {rare:,} rare": partial(
            fit_exome, exome(options.folder, options.seed, people, common, rare), options.memory
        )
        for rare in (0, 9 * common, 18 * common)
    }


CASES = {
    "dosages": dosage_fits,
    "rare": rare_fits,
    "multinomial": multinomial_fits,
    "mcp": mcp_fits,
}


def timed(fit, repeats):
    """The seconds, and what the table says of the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = fit()
        seconds.append(time.perf_counter() - start)
    path, attrs = result.path, result.dataset.attrs
    kkt = max(path[name].values.max() for name in ("kkt", "cv_kkt") if name in path)
    score = f"{path.cv_mean.values.min():.4f}" if "cv_mean" in path else ""
    return seconds, path.sizes["lambda_"], score, f"{kkt:.1e}", attrs["solver"], attrs["storage"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--size", help="PEOPLExVARIANTS, in place of each case's own")
    parser.add_argument(
        "--cohort", help="genotype files, such as chr*.bed, in place of simulated ones"
    )
    parser.add_argument("--folder", type=Path, default=Path("build/exomes"))
    parser.add_argument("--memory", default="2GB", help="for the rare variants")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    names = "s", "range", "ratio", "peak MB", "λ values", "deviance", "kkt", "solver", "storage"
    header("case", "fit", *names)
    for case in options.cases:
        size = map(int, (options.size or SIZES[case]).split("x"))
        fits, plain = CASES[case](options, np.random.default_rng(options.seed), *size), None
        for name, fit in fits.items():
            warm_up = partial(fit, n_lambdas=5, lambda_ratio=0.5)
            (seconds, *facts), _, peak = measured(partial(timed, fit, options.repeats), warm_up)
            median = np.median(seconds)
            plain = plain or median
            times = f"{median:.3g}", f"{min(seconds):.3g} to {max(seconds):.3g}"
            row(case, name, *times, f"{median / plain:.2f}", f"{peak:.0f}", *facts)


if __name__ == "__main__":
    main()
