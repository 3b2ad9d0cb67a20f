"""Write the files of one of the manual's studies into the current folder.

    python examples/make_data.py NAME

`breast` is a real cohort. All the others are seeded simulations, so their truth is known.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm


def named(values: np.ndarray, sample: str = "P", feature: str = "G") -> pd.DataFrame:
    """A (sample, feature) table, with IDs that count from 1."""
    rows, columns = (np.arange(1, size + 1).astype(str) for size in values.shape)
    return pd.DataFrame(values, pd.Index(sample + rows, name="id"), feature + columns)


def write_matrix(table: pd.DataFrame, path: str) -> None:
    """Genes go in rows, as in most expression files."""
    table.T.round(3).rename_axis("feature").to_csv(path)


def survival(rng: np.random.Generator, log_hazard: pd.Series) -> pd.DataFrame:
    death = rng.exponential(8 / np.exp(log_hazard))
    last_seen = rng.uniform(3, 15, len(death))
    years = np.ceil(1000 * np.minimum(death, last_seen)) / 1000
    return pd.DataFrame({"years": years, "died": 1 * (death < last_seen)}, log_hazard.index)


def breast(rng: np.random.Generator) -> None:
    """The 295 breast cancers of van de Vijver et al. (2002), as SurvSet ships them."""
    from SurvSet.data import SurvLoader

    table = SurvLoader().load_dataset("DBCD")["df"].rename(index="P{}".format)
    table = table.copy().assign(split=np.where(np.arange(len(table)) % 3, "train", "test"))
    genes = table.filter(like="num_").rename(columns=lambda name: name.removeprefix("num_"))
    write_matrix(genes, "expression.csv")
    table[["time", "event", "split"]].rename_axis("patient").to_csv("clinical.csv")


def pathways(rng: np.random.Generator) -> None:
    """Two cohorts. Age and pathway 12 shorten survival, and pathway 40 prolongs it."""
    sets = {f"pathway{k + 1}": [f"G{8 * k + j}" for j in range(1, 11)] for k in range(75)}
    lines = ["\t".join([name, "simulated", *members]) for name, members in sets.items()]
    Path("pathways.gmt").write_text("\n".join(lines) + "\n")
    for prefix, sample, size in ("", "P", 300), ("other_", "Q", 200):
        genes = named(rng.normal(8, 1, (size, 602)), sample)
        age = rng.integers(40, 80, size)
        balance = genes[sets["pathway12"]].sum(axis=1) - genes[sets["pathway40"]].sum(axis=1)
        write_matrix(genes, f"{prefix}expression.csv")
        clinical = survival(rng, 0.25 * balance + 0.04 * (age - 60))
        clinical.assign(age=age).to_csv(f"{prefix}clinical.csv")


def ratios(rng: np.random.Generator) -> None:
    """Counts at very different depths. A marker follows G1/G2 and, less so, G3/G4."""
    abundance = named(rng.lognormal(6, 0.7, (180, 500)))
    logs = np.log(abundance)
    marker = logs.G1 - logs.G2 + 0.6 * (logs.G3 - logs.G4) + rng.normal(0, 0.5, 180)
    depth = rng.lognormal(0, 0.7, (180, 1))
    write_matrix(named(rng.poisson(abundance * depth)), "counts.csv")
    split = np.repeat(["train", "test"], [120, 60])
    pd.DataFrame({"marker": marker.round(3), "split": split}).to_csv("clinical.csv")


def induction(rng: np.random.Generator) -> None:
    """Five controls and five induced cultures. Of 2,000 genes, the first 1,200 go up."""
    condition = np.repeat(["control", "induced"], 5)
    truth = np.where(np.arange(2000) < 1200, 0.3 + rng.gamma(2, 0.8, 2000), 0)
    means = rng.lognormal(5, 1, 2000) * 2 ** np.outer(condition == "induced", truth)
    means *= 1e6 / means.sum(axis=1, keepdims=True) * rng.lognormal(0, 0.3, (10, 1))
    counts = named(rng.poisson(means * rng.gamma(100, 0.01, means.shape)), "S")
    write_matrix(counts, "counts.csv")
    pd.DataFrame({"condition": condition}, counts.index).to_csv("samples.csv")
    pd.DataFrame({"gene": counts.columns, "log2_fold_change": truth}).to_csv(
        "truth.csv", index=False
    )
    Path("housekeeping.txt").write_text("\n".join(counts.columns[-50:]) + "\n")


def stages(rng: np.random.Generator) -> None:
    """Four samples of each of three stages. G1 to G15 change in stage c."""
    stage = np.repeat(["a", "b", "c"], 4)
    change = np.where(np.arange(300) < 15, rng.normal(0, 2, 300), 0)
    means = rng.lognormal(6, 0.7, 300) * 2 ** np.outer(stage == "c", change)
    counts = named(rng.poisson(means * rng.gamma(50, 0.02, means.shape)), "S")
    write_matrix(counts, "counts.csv")
    pd.DataFrame({"stage": stage}, counts.index).to_csv("samples.csv")


def mutations(rng: np.random.Generator) -> None:
    """Tumours in which G1 and G2 shorten survival only together, and G3 does so by itself."""
    rates = np.r_[0.3, 0.3, 0.25, rng.uniform(0.05, 0.3, 37)]
    mutated = named(rng.random((800, 40)) < rates)
    cells = mutated.stack()
    cells[cells].index.to_frame(name=["sample", "gene"]).to_csv("mutations.csv", index=False)
    survival(rng, 2.0 * (mutated.G1 & mutated.G2) + 0.7 * mutated.G3 - 0.5).to_csv("clinical.csv")
    Path("network.csv").write_text("gene1,gene2\nG1,G2\nG2,G3\nG3,G4\nG4,G5\n")


def exons(rng: np.random.Generator) -> None:
    """Transcripts in which exon 2 follows exon 1, 3 follows 2, and 5 tends to exclude 4."""
    has = named(rng.random((1000, 6)) < 0.5, feature="exon")
    has["exon2"] = has.exon2.mask(rng.random(1000) < 0.65, has.exon1)
    has["exon3"] = has.exon3.mask(rng.random(1000) < 0.65, has.exon2)
    has["exon5"] = has.exon5.mask(rng.random(1000) < 0.5, ~has.exon4)
    has.astype(int).to_csv("transcripts.csv", index=False)


def trait(rng: np.random.Generator, calls: np.ndarray, causal: int, share: float) -> np.ndarray:
    """Of variance 1, of which some variants explain that share."""
    genetic = calls[:, rng.choice(calls.shape[1], causal, False)] @ rng.normal(size=causal)
    genetic = (genetic - genetic.mean()) / genetic.std()
    return share**0.5 * genetic + (1 - share) ** 0.5 * rng.normal(size=len(calls))


def biobank(rng: np.random.Generator) -> None:
    """4,000 people, with 100 linked variants on each of 22 chromosomes, and three traits."""
    from bed_reader import to_bed

    people, variants = [f"id{k}" for k in range(4000)], 100
    chromosomes = []
    for chromosome in range(1, 23):
        # An allele is present where a hidden value, shared in part by five neighbours, is low.
        shared = rng.standard_normal((2, 4000, variants // 5), np.float32).repeat(5, axis=2)
        hidden = 0.8 * shared + 0.6 * rng.standard_normal(shared.shape, np.float32)
        calls = (hidden < norm.ppf(rng.beta(1, 3, variants) / 2)).sum(axis=0, dtype=np.int8)
        labels = {
            "fid": people,
            "iid": people,
            "chromosome": [str(chromosome)] * variants,
            "sid": [f"rs{1000 * chromosome + j}" for j in range(variants)],
            "bp_position": 500_000 * np.arange(1, variants + 1),
            "allele_1": ["A"] * variants,
            "allele_2": ["G"] * variants,
        }
        to_bed(f"chr{chromosome}.bed", calls, labels)
        chromosomes.append(calls)
    calls = np.hstack(chromosomes)

    age, sex = rng.integers(40, 70, 4000), rng.integers(1, 3, 4000)
    liability = trait(rng, calls, 10, 0.4) + 0.03 * (age - 55)
    table = {
        "FID": people,
        "IID": people,
        "age": age,
        "sex": sex,
        "split": rng.choice(["train", "validation", "test"], 4000, p=[0.7, 0.15, 0.15]),
        "height": (176 - 13 * (sex - 1) + 6.5 * trait(rng, calls, 60, 0.5)).round(1),
        "ldl": (3.5 + 0.01 * (age - 55) + 0.8 * trait(rng, calls, 10, 0.3)).round(2),
        "disease": 1 + (liability > np.quantile(liability, 0.8)),  # PLINK's code: 2 is a case
    }
    pd.DataFrame(table).to_csv("pheno.tsv", sep="\t", index=False)


def imputed(rng: np.random.Generator) -> None:
    """BGEN files of 1,000 people of three ancestries. The first 150 are pairs of siblings."""
    from bgen import BgenWriter

    n, variants = 1000, 150
    people, chromosomes = [f"id{k}" for k in range(n)], []
    ancestry = rng.choice(3, n // 2, p=[0.6, 0.2, 0.2]).repeat(2)
    for chromosome in range(1, 23):
        common = rng.uniform(0.03, 0.5, variants)
        frequency = rng.beta(30 * common, 30 * (1 - common), (3, variants))[ancestry]
        shared = rng.standard_normal((2, n, variants // 3)).repeat(3, axis=2)
        alleles = 0.8 * shared + 0.6 * rng.standard_normal(shared.shape) < norm.ppf(frequency)
        is_inherited = (rng.random((2, 75, 3)) < 0.5).repeat(variants // 3, axis=2)
        alleles[:, 1:150:2] = np.where(is_inherited, alleles[:, :150:2], alleles[:, 1:150:2])
        calls = alleles.sum(axis=0)
        chromosomes.append(calls)
        with BgenWriter(f"chr{chromosome}.bgen", n, people) as file:
            for j, own in enumerate(calls.T):
                called = 2 * (own > 0) if j == 0 else own  # the first has lost its heterozygotes
                certainty, f = rng.choice([1, 0.97, 0.6], p=[0.4, 0.5, 0.1]), common[j]
                guess = np.array([(1 - f) ** 2, 2 * f * (1 - f), f**2])
                odds = certainty * np.eye(3)[called] + (1 - certainty) * guess
                name, position = f"rs{1000 * chromosome + j}", 300_000 * (j + 1)
                file.add_variant(name, name, str(chromosome), position, ["G", "A"], odds)
    calls = np.hstack(chromosomes)
    age, sex = rng.integers(40, 70, n), rng.integers(1, 3, n)
    height = 176 - 13 * (sex - 1) - 3 * ancestry + 6.5 * trait(rng, calls, 20, 0.6)
    liability = trait(rng, calls, 6, 0.4) + 0.03 * (age - 55)
    table = {
        "IID": people,
        "age": age,
        "sex": sex,
        "ancestry": np.array(["EUR", "AFR", "EAS"])[ancestry],
        "height": height.round(1),
        "disease": 1 + (liability > np.quantile(liability, 0.8)),
    }
    pd.DataFrame(table).to_csv("pheno.tsv", sep="\t", index=False)


def biopsies(rng: np.random.Generator) -> None:
    """One table, with three similar biopsies of each of 100 patients. G1 to G3 predict response."""
    own = rng.standard_normal((100, 150))
    responded = own[:, :3].sum(axis=1) + rng.normal(0, 0.7, 100) > 0
    table = named(own.repeat(3, axis=0) + rng.normal(0, 0.3, (300, 150)), "B").round(3)
    clinical = {
        "patient": [f"P{k // 3 + 1}" for k in range(300)],
        "age": rng.integers(40, 80, 100).repeat(3),
        "responded": 1 * responded.repeat(3),
    }
    pd.DataFrame(clinical, table.index).join(table).to_csv("study.csv")


def platforms(rng: np.random.Generator) -> None:
    """Two cohorts on arrays with other probes and scales. A marker follows G1."""
    for name, probes, scale in ("old", 2, 1), ("new", 3, 100):
        genes = named(rng.standard_normal((80, 20)), name)
        signal = genes.to_numpy().repeat(probes, axis=1)
        values = named(scale * rng.normal(signal, 0.3), name, f"{name}_probe")
        write_matrix(values, f"{name}.csv")
        annotation = {"probe": values.columns, "symbol": genes.columns.repeat(probes)}
        pd.DataFrame(annotation).to_csv(f"{name}_probes.csv", index=False)
        marker = rng.normal(genes.G1, 0.5)
        pd.DataFrame({"marker": marker}, genes.index).to_csv(f"{name}_samples.csv")


STUDIES = (
    breast,
    pathways,
    ratios,
    induction,
    stages,
    mutations,
    exons,
    biobank,
    imputed,
    biopsies,
    platforms,
)

if __name__ == "__main__":
    by_name = {study.__name__: study for study in STUDIES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=by_name)
    by_name[parser.parse_args().name](np.random.default_rng(0))
