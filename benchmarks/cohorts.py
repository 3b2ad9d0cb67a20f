"""A simulated biobank: one PLINK 1 set of linked variants, and a file of phenotypes.

Each region of 25 variants has 32 founder haplotypes, related by a random genealogy. A variant is
a mutation on one of its branches, so neighbours are linked and many alleles are rare.
"""

from pathlib import Path

import numpy as np
import pandas as pd

REGION, FOUNDERS = 25, 32
RECURRENT_MUTATION, MISSING_RATE = 0.02, 0.004
# The share of variants that is causal for the quantitative trait, and for the disease.
CAUSAL_SHARES = 1 / 40, 1 / 400
HERITABILITY, PREVALENCE, FOLLOW_UP_YEARS = 0.5, 0.05, 15
# Further quantitative traits: their number, their share of causal variants, and of missing people.
TRAITS, TRAIT_CAUSAL_SHARE, TRAIT_MISSING_RATE = 20, 1 / 1000, 0.05


def biobank(folder: Path, people: int, variants: int, seed: int = 0) -> Path:
    """The folder with ``chr1.bed`` and ``pheno.tsv``. They are written unless they exist."""
    folder = folder / f"biobank-{people}-{variants}-{seed}"
    if (folder / "pheno.tsv").exists():
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(seed)
    ids = [f"person{k}" for k in range(people)]
    (folder / "chr1.fam").write_text("".join(f"{name} {name} 0 0 0 -9\n" for name in ids))
    (folder / "chr1.bim").write_text(
        "".join(f"1\tvariant{j}\t0\t{2500 * (j + 1)}\tC\tT\n" for j in range(variants))
    )
    genetic = np.zeros((len(CAUSAL_SHARES), people))
    trait_rng, of_traits = np.random.default_rng([seed, 1]), np.zeros((TRAITS, people))
    with (folder / "chr1.bed").open("wb") as bed:
        bed.write(bytes([0x6C, 0x1B, 0x01]))
        for first in range(0, variants, REGION):
            calls = region(rng, people)[: variants - first]
            for value, share in zip(genetic, CAUSAL_SHARES, strict=True):
                causal = calls[rng.random(len(calls)) < share]
                value += rng.standard_normal(len(causal)) @ causal
            for trait, j in np.argwhere(
                trait_rng.random((TRAITS, len(calls))) < TRAIT_CAUSAL_SHARE
            ):
                of_traits[trait] += trait_rng.standard_normal() * calls[j]
            bed.write(_bed_rows(rng, calls))
    table = _phenotypes(rng, ids, genetic).assign(**_traits(trait_rng, of_traits))
    table.to_csv(folder / "pheno.tsv", sep="\t", index=False)
    return folder


def _branches(rng: np.random.Generator, first: int, end: int) -> list[tuple[int, int]]:
    """The runs of founders below each branch of a tree that splits at random."""
    if end - first == 1:
        return []
    cut = int(rng.integers(first + 1, end))
    return [(first, cut), (cut, end), *_branches(rng, first, cut), *_branches(rng, cut, end)]


def region(rng: np.random.Generator, people: int) -> np.ndarray:
    """(variant, person) counts of the derived allele."""
    first, end = rng.choice(_branches(rng, 0, FOUNDERS), REGION).T
    founders = np.arange(FOUNDERS)
    derived = (first[:, None] <= founders) & (founders < end[:, None])
    derived = (derived != (rng.random(derived.shape) < RECURRENT_MUTATION)).astype(np.int8)
    frequencies = rng.exponential(size=FOUNDERS)
    mother, father = rng.choice(FOUNDERS, (2, people), p=frequencies / frequencies.sum())
    return derived.take(mother, axis=1) + derived.take(father, axis=1)


def _bed_rows(rng: np.random.Generator, calls: np.ndarray) -> bytes:
    """PLINK's two bits are 00 for two copies of A1, 10 for one, 11 for none, and 01 for missing."""
    low, high = calls == 0, calls < 2
    missing = rng.integers(calls.size, size=rng.binomial(calls.size, MISSING_RATE))
    low.flat[missing], high.flat[missing] = True, False
    bits = np.stack([low, high], axis=2).reshape(len(calls), -1)
    return np.packbits(bits, axis=1, bitorder="little").tobytes()


def _liabilities(rng: np.random.Generator, genetic: np.ndarray) -> np.ndarray:
    spread = np.maximum(genetic.std(axis=1, keepdims=True), 1e-12)
    scores = (genetic - genetic.mean(axis=1, keepdims=True)) / spread
    noise = rng.standard_normal(scores.shape)
    return HERITABILITY**0.5 * scores + (1 - HERITABILITY) ** 0.5 * noise


def _traits(rng: np.random.Generator, genetic: np.ndarray) -> dict[str, np.ndarray]:
    values = _liabilities(rng, genetic).round(3)
    values[rng.random(values.shape) < TRAIT_MISSING_RATE] = np.nan
    return {f"trait{k:02d}": own for k, own in enumerate(values, 1)}


def _phenotypes(rng: np.random.Generator, ids: list[str], genetic: np.ndarray) -> pd.DataFrame:
    people = len(ids)
    stature, liability = _liabilities(rng, genetic)
    age, sex = rng.integers(40, 70, people), rng.integers(1, 3, people)
    liability += 0.03 * (age - age.mean())
    is_case = liability > np.quantile(liability, 1 - PREVALENCE)
    years = FOLLOW_UP_YEARS * np.where(is_case, rng.random(people), 1)
    columns = {
        "FID": ids,
        "IID": ids,
        "age": age,
        "sex": sex,
        "split": np.where(rng.random(people) < 0.15, "test", "train"),
        "height": np.round(np.where(sex == 1, 176, 163) + 6.5 * stature, 1),
        "disease": np.where(is_case, 2, 1),
        "onset": np.round(age + years, 1),
        "event": is_case.astype(int),
    }
    return pd.DataFrame(columns)
