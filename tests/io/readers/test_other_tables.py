"""Tables that are no plain matrix are read as their makers mean them, or refused by name."""

import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import bigpen as bp
from tests.io.matrices import assert_matrix, dense

IDS, GENES = ["S1", "S2", "S3"], ["A", "B", "C", "D"]
VALUES = pd.DataFrame(np.arange(12).reshape(3, 4) / 16, IDS, GENES)
IN_ROWS = {"orientation": "features-in-rows"}


def tabs(text):
    return "\n".join(re.sub(r" *\| *", "\t", line.strip()) for line in text.strip().split("\n"))


def quietly(call, *arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return call(*arguments, **keywords)


ICGC = """
    icgc_donor_id | icgc_sample_id | chromosome_start | mutation_type | consequence_type | gene_affected
    D1 | S1 | 10 | single base substitution | missense_variant | A
    D1 | S1 | 10 | single base substitution | stop_gained | A
    D1 | S1 | 10 | single base substitution | upstream_gene_variant | B
    D2 | S2 | 20 | deletion of <=200bp | frameshift_variant | B
    D2 | S2 | 30 | single base substitution | splice_donor_variant | B
    D3 | S3 | 40 | single base substitution | intergenic_region |
"""  # noqa: E501
ANNOVAR = """
    Chr | Start | Alt | Func.refGene | Gene.refGene | ExonicFunc.refGene | Tumor_Sample_Barcode
    1 | 10 | G | exonic | A | nonsynonymous SNV | S1
    1 | 20 | G | splicing | B | . | S2
    1 | 30 | - | exonic | B;B | frameshift deletion | S2
    1 | 40 | G | intergenic | A;B | . | S3
    1 | 50 | G | exonic | A | synonymous SNV | S3
"""
VEP = """
    sample | SYMBOL | Consequence | pos
    S1 | A | splice_region_variant,missense_variant | 10
    S2 | B | stop_gained&NMD_transcript_variant | 20
    S2 | B | inframe_deletion | 30
    S3 | B | intron_variant | 40
"""


@pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
@pytest.mark.parametrize("text", [ICGC, ANNOVAR, VEP], ids=["icgc", "annovar", "vep"])
def test_lists_of_variants_in_other_words(write, text):
    path = write(tabs(text))
    assert_matrix(bp.read(path), pd.DataFrame([[1, 0], [0, 2], [0, 0]], IDS, ["A", "B"]))
    assert dense(bp.read(path, variant_classes="Missense_Mutation")).tolist() == [[1], [0], [0]]


@pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
def test_icgc_is_read_by_the_ids_that_the_table_has(write):
    X = bp.read(write(tabs(ICGC)), samples=pd.DataFrame({"id": ["D2", "D1"], "age": [2, 1]}))
    assert (X.sample.values.tolist(), X.age.values.tolist()) == (["D1", "D2"], [1, 2])


def test_headings_above_a_maf_are_skipped(write):
    with pytest.warns(bp.DataWarning, match="skipped 1 line above"):
        X = bp.read(write("Where,,Who\nHugo_Symbol,Chromosome,Tumor_Sample_Barcode\nA,1,S1\n"))
    assert_matrix(X, pd.DataFrame([[1]], ["S1"], ["A"]))


def test_a_maf_may_say_who_was_sequenced(write):
    path = write("#sequenced_samples: S1 S2\nHugo_Symbol\tTumor_Sample_Barcode\nA\tS2\n")
    assert_matrix(quietly(bp.read, path), pd.DataFrame([[1], [0]], ["S2", "S1"], ["A"]))
    with pytest.warns(bp.DataWarning) as said:
        X = bp.read(path, samples=pd.DataFrame({"id": IDS}), absent_samples="zero")
    assert X.sizes["sample"] == 2
    assert "adds nobody else" in str(said[0].message)


@pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
@pytest.mark.parametrize("form", ["plain", "joined", "padded", "quoted", "broken cells"])
def test_a_maf_of_many_batches_gives_the_counts_of_its_rows(write, form):
    rng, n = np.random.default_rng(0), 2500
    table = pd.DataFrame(
        {
            "Hugo_Symbol": rng.choice([*GENES, ""], n),
            "Start_Position": rng.choice([*map(str, range(300)), "NA", "1e+05", "5-7"], n),
            "Variant_Classification": rng.choice(["Silent", "Splice_Site"], n),
            "note": "two\nlines" if form == "broken cells" else "é",
            "Tumor_Sample_Barcode": rng.choice(IDS, n),
        }
    )
    parts = [table[:900], table[900:]] if form == "joined" else [table]
    ending = "\t\n" if form == "padded" else "\n"
    options = {
        "sep": "\t",
        "index": False,
        "lineterminator": ending,
        "quoting": int(form == "quoted"),
    }
    text = "".join(f"#version 2.4\n{part.to_csv(**options)}" for part in parts)
    kept = table[(table.Hugo_Symbol != "") & (table.Variant_Classification != "Silent")]
    kept = kept[~kept.duplicated() | (kept.Start_Position == "NA")]
    expected = pd.crosstab(kept.Tumor_Sample_Barcode, kept.Hugo_Symbol)
    with bp.set_options(memory="1MB"):
        assert_matrix(bp.read(write(text)), expected.loc[table.Tumor_Sample_Barcode.unique()])
        line = text.count("\n") + 1
        for row, fault in ("A\t1\tSilent\t\t", "no sample ID"), ("A\t1", ". fields"):
            with pytest.raises(bp.InputError, match=f"line {line:,} has {fault}"):
                bp.read(write(text + row + ending))


def test_a_slow_read_shows_in_the_log(write, monkeypatch, caplog):
    path, clock = write("sample,gene\nS1,A\n"), itertools.count(step=2)
    monkeypatch.setattr("bigpen.data.progress.time", type("", (), {"monotonic": clock.__next__}))
    with caplog.at_level("INFO", "bigpen"):
        bp.read(path)
    assert f"Reading {path}: 100%" in caplog.text


@pytest.mark.parametrize("by", [0, 1], ids=["by sample", "by feature"])
@pytest.mark.parametrize(
    "names",
    [
        ("Tumor_Sample_Barcode", "Hugo_Symbol", "Value"),
        ("SampleID", "Assay", "NPX"),
        ("Sample Name", "Target Name", "CT"),
        ("Sample", "OTU", "Abundance"),
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_long_table_is_refused_with_advice_that_works(tmp_path, names, by, suffix):
    table = VALUES.stack().rename_axis(names[:2]).rename(names[2]).reset_index()
    table = table.sort_values(names[by]).assign(plate=1)
    getattr(table, f"to_{suffix}")(path := tmp_path / f"long.{suffix}", index=False)
    with pytest.raises(bp.InputError, match="is a long table") as refusal:
        bp.read(path)
    assert_matrix(bp.read(eval(str(refusal.value).split("`")[1], {"table": table})), VALUES)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("ID|chrom|loc.start|loc.end|seg.mean\nS1|1|5|9|0.1\nS1|2|5|9|0.3", "copy-number segments"),
        ("|baseMean|log2FoldChange|lfcSE|stat|padj\nA|5|1|1|2|0.1\nB|5|1|1|2|0.1", "test results"),
        ("ID|OBS_CT|BETA|SE|P\nrs1|90|0.1|0.2|0.5\nrs2|90|0.1|0.2|0.5", "test results"),
        ("Chr|Start|Func.refGene|Gene.refGene|ExAC\n1|5|exonic|A|0.1", "annotated variants"),
        ("gene|a_count|b_count|a_fpkm|b_fpkm\nA|1|2|0.1|0.2", "several columns for each sample"),
        (
            "ID_REF|a Unmethylated Signal|a Methylated Signal|b Unmethylated Signal|"
            "b Methylated Signal\ncg1|1|2|3|4",
            "Beta values are",
        ),
    ],
)
def test_other_tables_are_refused_by_name(write, text, name):
    with pytest.raises(bp.InputError, match=name):
        bp.read(write(text.replace("|", "\t")))


def test_tables_that_only_look_like_those_are_read(write):
    path = write("gene,a_count,b_count,a_fpkm,b_fpkm\nTP53,1,2,0.1,0.2\n")
    with pytest.warns(bp.DataWarning, match="Left out 2"):
        X = bp.read(path, samples=pd.DataFrame({"id": ["a_count", "b_count"]}))
    assert X.values.tolist() == [[1], [2]]
    study = VALUES.rename_axis("sample").assign(patient="P1", gene="KRAS")
    with pytest.warns(bp.DataWarning, match="sample_gene"):
        assert_matrix(bp.read(write(study.to_csv()), samples=pd.DataFrame({"id": IDS})), VALUES)
    X = quietly(bp.read, write("gene,control,case\nA,1,5\nB,2,5\nC,3,5\n"), **IN_ROWS)
    assert X.shape == (2, 3)


@pytest.mark.parametrize(
    "columns",
    [
        ["{}", "Detection Pval"],
        ["{}", "{}_Detection_PValue"],
        ["{}", "{}.pval"],
        ["{}.AVG_Beta", "{}.Signal_A", "{}.Signal_B", "{}.Detection Pval"],
        ["AVG_Signal-{}", "BEAD_STDEV-{}", "Detection-{}"],
    ],
)
@pytest.mark.parametrize("samples", [None, pd.DataFrame({"id": IDS})], ids=["alone", "joined"])
def test_columns_beside_each_sample_are_left_out(write, columns, samples):
    parts = [
        (VALUES.loc[sample] + k).rename(name.format(sample))
        for sample in IDS
        for k, name in enumerate(columns)
    ]
    path = write(pd.concat(parts, axis=1).rename_axis("ID_REF").to_csv(sep="\t"))
    with pytest.warns(bp.DataWarning, match=f"left out {3 * len(columns) - 3} columns of p-val"):
        assert_matrix(bp.read(path, samples=samples, **IN_ROWS), VALUES)


@pytest.mark.parametrize(
    ("ids", "taken"),
    [
        (["k__B", "k__B|g__E", "k__B|g__E|s__c", "k__B|g__E|s__d"], [2, 3]),
        (["d__B", "d__B; p__F", "d__B; p__G", "d__B; p__G; g__H"], [3]),
        (["PWY", "PWY|g__E.s__c", "PWY|g__E.s__d", "PWY|unclassified"], [0]),
        (["B", "B|F", "B|F|x", "B|G"], [2]),
    ],
)
def test_nested_features_get_a_warning_whose_advice_works(ids, taken):
    with pytest.warns(bp.DataWarning, match="several ranks") as said:
        X = bp.read(table := VALUES.set_axis(ids, axis=1))
    rank = re.search(r"rank='(.*?)'", str(said[0].message))[1]
    assert_matrix(quietly(bp.read, table, rank=rank), table.iloc[:, taken])
    assert np.flatnonzero(X["rank"] == rank).tolist() == taken
    with pytest.raises(bp.InputError, match="has no rank 'kin'"):
        bp.read(table, rank="kin")


def test_ids_with_bars_are_no_lineages():
    with pytest.raises(bp.InputError, match="Omit rank="):
        bp.read(VALUES, rank="species")
    quietly(bp.read, VALUES.set_axis(["TP53|7157", "MYC|4609", "k__B|g__E", "k__B|g__F"], axis=1))


@pytest.mark.parametrize(
    ("above", "run", "cell"),
    [
        ("", "fastq_1", "{}.fq.gz"),
        ("", "accession", "SRR00{}"),
        ("[Header],,,\nDate,today,,\n[Reads],,,\n151,,,\n,,,\n[Data],,,\n", "Lane", "{}"),
    ],
)
def test_a_sheet_with_a_row_for_each_run(write, above, run, cell):
    rows = ["S3,b,1", "S1,,1", "S2,b,1", "S1,a,2", "S3,b,2", "S9,a,1", "S9,b,1"]
    lines = [f"{row},{cell.format(k)}\n" for k, row in enumerate(rows)]
    sheet = write(f"{above}Sample_ID,arm,day,{run}\n{''.join(lines)}", "sheet.csv")
    with pytest.warns(bp.DataWarning) as said:
        X = bp.read(VALUES, samples=sheet)
    assert "'day' differs in 'S1'" in str(said[0].message)
    assert X.arm.values.tolist() == ["a", "b", "b"]
    assert not {"day", run} & set(X.coords)


def test_visits_are_not_taken_for_runs():
    visits = pd.DataFrame({"id": [*IDS, "S1"], "lane": 1, "weight": [1, 2, 3, 4]})
    with pytest.raises(bp.InputError, match="more than one row"):
        bp.read(VALUES, samples=visits)
