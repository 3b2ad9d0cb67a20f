"""Small cohorts in the formats of genotypes, written by those formats' own libraries."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pgenlib
import xarray as xr
import zarr
from bed_reader import to_bed
from bgen import BgenWriter


@dataclass
class Cohort:
    calls: pd.DataFrame  # people × variants, with NaN for a missing call
    variants: pd.DataFrame  # chromosome, position, counted_allele and other_allele

    def part(self, chromosome, people=slice(None)):
        variants = self.variants[self.variants.chromosome == chromosome]
        return Cohort(self.calls[variants.index].iloc[people], variants)

    def array(self):
        coords = {name: ("feature", column.to_numpy()) for name, column in self.variants.items()}
        coords |= {"sample": self.calls.index.to_numpy(), "feature": self.calls.columns.to_numpy()}
        return xr.DataArray(self.calls.to_numpy(), coords, ("sample", "feature"))

    def bed(self, path):
        names = "chromosome", "bp_position", "allele_1", "allele_2"
        labels = dict(zip(names, self.variants.to_numpy().T.tolist(), strict=True))
        labels |= {
            "fid": "f" + self.calls.index,
            "iid": self.calls.index,
            "sid": self.calls.columns,
        }
        to_bed(path.with_suffix(".bed"), self.calls.to_numpy().copy(), labels, num_threads=1)
        return path.with_suffix(".bed")

    def pgen(self, path, dosages=False):
        (n, p), file = self.calls.shape, path.with_suffix(".pgen")
        rows = self.calls.fillna(-9).to_numpy().T
        options = {"variant_ct": p, "nonref_flags": False, "dosage_present": dosages}
        with pgenlib.PgenWriter(bytes(file), n, **options) as out:
            append = out.append_dosages_batch if dosages else out.append_biallelic_batch
            append(np.ascontiguousarray(rows, np.float32 if dosages else np.int8))
        path.with_suffix(".psam").write_text("\n".join(["#IID", *self.calls.index, ""]))
        table = self.variants.reset_index().iloc[:, [1, 2, 0, 4, 3]]
        header = ["#CHROM", "POS", "ID", "REF", "ALT"]
        table.to_csv(path.with_suffix(".pvar"), sep="\t", index=False, header=header)
        return file

    def bgen(self, path, bits=8, has_ids=True, **options):
        """A dosage is shared between the two genotypes that are nearest to it."""
        file, ids = path.with_suffix(".bgen"), list(self.calls.index) if has_ids else []
        with BgenWriter(file, len(self.calls), ids, **{"compression": "zlib"} | options) as out:
            for name, chromosome, position, counted, other in self.variants.itertuples():
                odds = np.maximum(0, 1 - abs(self.calls[name].to_numpy()[:, None] - [0, 1, 2]))
                alleles = [other, counted]
                out.add_variant(name, name, chromosome, position, alleles, odds, bit_depth=bits)
        return file

    def vcf(self, path, dosages=False):
        lines = ["##fileformat=VCFv4.2"]
        lines += [f"##contig=<ID={name}>" for name in self.variants.chromosome.unique()]
        field, kind = ("DS", "Float") if dosages else ("GT", "String")
        lines.append(f'##FORMAT=<ID={field},Number=1,Type={kind},Description="">')
        names = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT"
        lines.append("\t".join([*names.split(), *self.calls.index]))
        for name, chromosome, position, counted, other in self.variants.itertuples():
            cells = self.calls[name].map(
                "{:g}".format if dosages else {0: "0/0", 1: "0|1", 2: "1/1"}.get, "ignore"
            )
            labels = [chromosome, str(position), name, other, counted, ".", ".", ".", field]
            lines.append("\t".join([*labels, *cells.fillna("." if dosages else "./.")]))
        path.with_suffix(".vcf").write_text("\n".join([*lines, ""]))
        return path.with_suffix(".vcf")

    def bcf(self, path, dosages=False, suffix=".bcf"):
        """Or, with the suffix .vcf.gz, text in the blocks of bgzip."""
        from cyvcf2 import VCF, Writer

        text = self.vcf(path, dosages)
        records = VCF(str(text))
        out = Writer(str(path.with_suffix(suffix)), records, "wb" if suffix == ".bcf" else "wz")
        for record in records:
            out.write_record(record)
        out.close()
        text.unlink()
        return path.with_suffix(suffix)

    def vcz(self, path, width=4):
        group, variants = zarr.open_group(path.with_suffix(".vcz"), mode="w"), self.variants
        pairs = np.int8([[0, 0], [0, 1], [1, 1], [-1, -1]])[self.calls.fillna(3).T.astype(int)]
        group.create_array("call_genotype", data=pairs, chunks=(width, len(self.calls), 2))
        codes, contigs = pd.factorize(variants.chromosome)
        group["variant_contig"], group["variant_position"] = codes, variants.position.to_numpy()
        texts = {"sample_id": self.calls.index, "variant_id": variants.index, "contig_id": contigs}
        texts["variant_allele"] = variants[["other_allele", "counted_allele"]].to_numpy()
        for name, cells in texts.items():
            group.create_array(name, data=np.array(cells.tolist(), "T"))
        return path.with_suffix(".vcz")


def cohort(n=120, chromosomes=("1", "2", "10", "X"), each=10, seed=0, missing=0.02):
    """Every fifth variant is A/T or C/G. No frequency is near a half."""
    rng, p = np.random.default_rng(seed), each * len(chromosomes)
    minor = rng.uniform(0.1, 0.3, p)
    calls = rng.binomial(2, np.where(rng.random(p) < 0.5, minor, 1 - minor), (n, p)).astype(float)
    calls[rng.random((n, p)) < missing] = np.nan
    alleles = np.resize(["AT", "AG", "CT", "GT", "CA", "GC", "TC", "GA", "AC", "TG"], p)
    columns = {
        "chromosome": np.repeat(chromosomes, each),
        "position": np.tile(1000 * np.arange(1, each + 1), len(chromosomes)),
        "counted_allele": [pair[0] for pair in alleles],
        "other_allele": [pair[1] for pair in alleles],
    }
    ids = [f"rs{j}" for j in range(p)]
    return Cohort(pd.DataFrame(calls, [f"p{i}" for i in range(n)], ids), pd.DataFrame(columns, ids))


def trait(calls, seed=0):
    rng = np.random.default_rng(seed)
    genetic = calls.fillna(calls.mean()) @ rng.standard_normal(calls.shape[1])
    return (genetic + rng.standard_normal(len(calls))).rename("y")
