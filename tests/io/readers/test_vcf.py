"""VCF and BCF files: their fields, their containers, and what can be wrong with them."""

import gzip

import fsspec
import numpy as np
import pyarrow as pa
import pytest

import bigpen as bp
from bigpen.cli import main
from bigpen.data.lazy import selection_of
from tests.genotype_files import Cohort, cohort
from tests.io.matrices import assert_matrix

pytestmark = pytest.mark.filterwarnings("error::bigpen.DataWarning")

CALLS = cohort(n=37, each=3)
NAN = np.nan


def vcf(folder, *records, fields=("GT", "DS", "GP")):
    """Each record has its ALT, its FORMAT and three samples."""
    lines = ["##fileformat=VCFv4.3"]
    for field in fields:
        kind = "Number=1,Type=String" if field == "GT" else "Number=.,Type=Float"
        lines.append(f'##FORMAT=<ID={field},{kind},Description="">')
    lines.append("#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b c".replace(" ", "\t"))
    for j, record in enumerate(records, 1):
        alt, rest = record.split(" ", 1)
        lines.append(f"1 {j} v{j} A {alt} . . . {rest}".replace(" ", "\t"))
    (folder / "g.vcf").write_text("\n".join([*lines, ""]))
    return folder / "g.vcf"


def test_containers(tmp_path):
    text = CALLS.vcf(tmp_path / "g").read_bytes()
    files = [CALLS.bcf(tmp_path / "b"), CALLS.bcf(tmp_path / "z", suffix=".vcf.gz")]
    memory = fsspec.filesystem("memory")
    memory.pipe(f"/{tmp_path.name}.bcf", files[0].read_bytes())
    copies = [text, gzip.compress(text), pa.compress(text, "zstd", asbytes=True)]
    copies += [text.replace(b"\n", b"\r\n"), b"\xef\xbb\xbf" + text, text.decode().encode("utf-16")]
    copies += [text + b"\n\n", text.replace(b"\n", b"  \n")]
    for number, content in enumerate(copies):
        files.append(tmp_path / f"copy{number}")
        files[-1].write_bytes(content)
    for file in *files, f"memory://{tmp_path.name}.bcf":
        assert_matrix(X := bp.read(file), CALLS.calls)
        labels = X.feature.coords.to_dataset().to_dataframe()[CALLS.variants.columns]
        assert labels.to_dict() == CALLS.variants.to_dict()
    memory.rm(f"/{tmp_path.name}.bcf")


@pytest.mark.parametrize(
    ("record", "field", "expected"),
    [
        ("G GT 0/1 1|1 ./1", None, [1, 2, NAN]),
        ("G GT 1 0/1 .", "GT", [2, 1, NAN]),
        ("G GT 1 0 .", "GT", [2, 0, NAN]),
        (". GT:DS 0/0 0/0 ./.", None, [0, 0, NAN]),
        ("G GT:DS:GP 0/1:0.9:0,1,0 1/1 ./.:0.25", None, [0.9, 2, 0.25]),
        ("G GT:DS:GP 0/1:0.9:0,1,0 1/1 ./.:0.25", "GT", [1, 2, NAN]),
        ("G GT:DS 1:0.9 0/1:0.9 .:.", "DS", [1.8, 0.9, NAN]),
        ("G DS:GP 1:0.2,0.5,0.3 1:0.25,0.75 1:0,0,0", "GP", [1.1, 1.5, NAN]),
        ("G GP 10,0.4576,90 90,90,0 .", None, [0.9, 2, NAN]),
    ],
)
def test_fields(tmp_path, record, field, expected):
    X = bp.read(vcf(tmp_path, record), field=field)
    np.testing.assert_allclose(X.values[:, 0], expected, atol=1e-5)


@pytest.mark.parametrize("field", ["GT", "DS", "GP"])
def test_several_alleles_and_ploidies(tmp_path, field):
    several = "G,T GT:DS:GP 1/2:1,1:0,0,0,0,1,0 2/2:0,2:0,0,0,0,0,1 1:1,0:0,1,0"
    fourfold = "G GT:DS:GP 0/0/0/1:1:0,1,0,0,0 0/1:1:0,1,0 ./."
    with pytest.warns(bp.DataWarning) as warned:
        X = bp.read(vcf(tmp_path, several, fourfold), field=field)
    assert "ploidy above 2" in str(warned[0].message) and "several ALT" in str(warned[1].message)
    np.testing.assert_array_equal(X.values.T, [[1, 0, 2], [0.5, 1, NAN]])
    assert X.other_allele.values.tolist() == ["A,T", "A"]


@pytest.mark.parametrize("dosages", [False, True])
def test_converting_what_is_too_large_to_read(tmp_path, dosages):
    whole = cohort(n=300, each=100)
    whole = Cohort(whole.calls * (0.75 if dosages else 1), whole.variants)
    file = whole.bcf(tmp_path / "g", dosages)
    with bp.set_options(memory="200kB"):
        with pytest.raises(bp.InputError, match="bigpen convert"):
            bp.read(file)
        X = bp.convert(file, tmp_path / "g.zarr")
    assert_matrix(X, whole.calls)
    assert selection_of(X.data).source.dtype == (np.float32 if dosages else np.int8)


def test_the_flag(tmp_path):
    file, store = vcf(tmp_path, "G GT:DS 0/1:0.9 1/1:2 0/0:0"), str(tmp_path / "g.zarr")
    main(["convert", str(file), store, "--field", "GT"], standalone_mode=False)
    assert bp.read(store).values.tolist() == [[1], [2], [0]]


def test_cut_files(tmp_path):
    text = CALLS.vcf(tmp_path / "g").read_bytes()
    packed = [CALLS.bcf(tmp_path / "b", suffix=end).read_bytes() for end in (".bcf", ".vcf.gz")]
    cuts = [text[:-3], text[:-40] + b"\n", gzip.compress(text)[:-30], gzip.compress(text)[:-4]]
    cuts += [whole[:-size] for whole in packed for size in (28, 60)]
    cuts += [gzip.decompress(packed[0])[:-9]]
    cuts += [text + b"\t".join(b"1 5 v A G . . . GT".split()[:k]) + b"\n" for k in range(1, 10)]
    for content in cuts:
        (tmp_path / "cut").write_bytes(content)
        with pytest.raises(bp.InputError, match=r"cut short|truncated"):
            bp.read(tmp_path / "cut")


@pytest.mark.parametrize(
    ("records", "fields", "field", "message"),
    [
        ([], ["GT"], None, "has no variants"),
        (["G GT 0/0 0/1 1/1"], ["GT"], "DS", "has no field DS"),
        (["G GT 0/0 0/1 1/1"], ["GT"], "AD", "field must be"),
        (["G DS 0 1 2"], ["DS"], "GT", "No variant .* has the field GT"),
        (["G DS 0 1 30"], ["DS"], None, "at 1:1: the dosage 30"),
        (["G,T GP 1,0,0,0 . ."], ["GP"], None, "4 probabilities for 3 alleles"),
        (["G GT 0/0 0/1 1/1", "G GT 0/0 0/1"], ["GT"], None, "after the variant at 1:1"),
    ],
)
def test_bad_files(tmp_path, records, fields, field, message):
    with pytest.raises(bp.InputError, match=message):
        bp.read(vcf(tmp_path, *records, fields=fields), field=field)


def test_what_is_no_vcf_of_genotypes(tmp_path):
    with pytest.raises(bp.InputError, match="field= is for VCF and BCF"):
        bp.read(CALLS.bed(tmp_path / "g"), field="DS")
    with pytest.raises(bp.InputError, match="holds genotypes, and is no table"):
        bp.read(tmp_path / "g.bed", samples=CALLS.vcf(tmp_path / "g"))
    sites = "##fileformat=VCFv4.2\n#CHROM POS ID REF ALT QUAL FILTER INFO\n1 5 v A G . . .\n"
    (tmp_path / "sites.vcf").write_text(sites.replace(" ", "\t"))
    with pytest.raises(bp.InputError, match="has no samples"):
        bp.read(tmp_path / "sites.vcf")
