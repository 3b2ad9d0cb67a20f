"""Formats that bigpen does not read: how each starts, and the way to convert it."""

import codecs
import re
import shlex

from bigpen.data.errors import InputError
from bigpen.io.contents import Contents, Format, Request
from bigpen.io.folders import Location
from bigpen.io.text.lines import TextFile

_HEAD_BYTES = 2**14
# What is read as a matrix, but is no table.
_GENOTYPES = rb"(?s)##fileformat=VCF|BCF\x02|.{7}\0.{8}bgen"
_TXIMPORT = (
    "Sum the transcripts of all samples to genes in R, with `write.csv(tximport::tximport(files, "
    'type = "{}", tx2gene = genes, countsFromAbundance = "lengthScaledTPM")$counts, '
    '"counts.csv")`, and read counts.csv.'
)
_R = 'Convert it in R, with `write.csv({}, "table.csv")`, and read table.csv.'

# The pattern of a file's first bytes once unpacked, its format, and the way out.
_SIGNATURES = [
    (rb"BAM\x01|CRAM[\x02-\x04]", "a file of reads", "Count them with featureCounts first."),
    (rb"(?i)\s*(%.*\n\s*)*@relation\s", "an ARFF file", _R.format('foreign::read.arff("NAME")')),
    (rb"[XB]\n\0\0\0[\x02\x03]", "an RDS file of R", _R.format('as.matrix(readRDS("NAME"))')),
    (rb"RD[XAB][23]\n", "an RData file of R", _R.format('get(load("NAME"))')),
    (
        rb"\xfd7zXZ\0",
        "compressed with xz",
        "Unpack it with `xz -d FILE`, or if R wrote it, save it from R with write.csv.",
    ),
    (
        rb'(?s)\s*\{.*"(format":\s*"Biological Observation|matrix_element_type")',
        "a BIOM table in JSON",
        "Convert it with `biom convert -i FILE -o table.biom --to-hdf5`, and read table.biom.",
    ),
    (rb"\$FL[23]@", "an SPSS file", _R.format('haven::read_sav("NAME")')),
    (rb"<stata_dta>", "a Stata file", _R.format('haven::read_dta("NAME")')),
    (rb"\xd0\xcf\x11\xe0", "an old Excel workbook", "Save the sheet as CSV."),
    (
        rb"\d+[ \t]+\d+[ \t]+1[ \t]*\r?\n#|#numeric\s",
        "a CLS file of GSEA",
        "Convert it with `(echo class; tail -n 1 FILE | xargs -n 1) > classes.csv`, and pass "
        "that as the sample table, with join='position' (--join position).",
    ),
    (rb"Name\tLength\tEffectiveLength\tTPM", "the output of salmon", _TXIMPORT.format("salmon")),
    (rb"target_id\tlength\teff_length\t", "the output of kallisto", _TXIMPORT.format("kallisto")),
]
# In a folder of samples, the file that shows which program wrote it.
_QUANTIFIED = re.compile(r"quant\.sf|abundance\.tsv")


def refuse_foreign(location: Location) -> None:
    """Raise an error that names the format, if it is a known one that bigpen does not read."""
    if message := _refusal(location):
        raise InputError(message)


def _refusal(location: Location) -> str | None:
    file = location
    if location.fs.isdir(location.path):
        if (location / "zarr.json").exists():
            return None
        keys = [key for key in location.files() if _QUANTIFIED.search(key)]
        if not keys:
            return None
        file = location / keys[0]
    head = next(TextFile(file).unpacked(_HEAD_BYTES), b"").removeprefix(codecs.BOM_UTF8)
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        head = head.decode("utf-16", "ignore").encode()
    if re.match(_GENOTYPES, head):
        return f"{location} holds genotypes, and is no table. Give it as the matrix."
    names = {"FILE": shlex.quote(file.name), "NAME": file.name}
    for pattern, kind, advice in _SIGNATURES:
        if re.match(pattern, head):
            advice = re.sub("FILE|NAME", lambda word: names[word[0]], advice)
            return f"{location} is {kind}, which bigpen does not read. {advice}"
    return None


def _read(location: Location, request: Request) -> Contents:
    raise InputError(_refusal(location))


# With every keyword, so that the error is about the file.
_KEYWORDS = "layer", "strand", "field", "variant_classes"
FORMAT = Format(lambda location: _refusal(location) is not None, _read, _KEYWORDS)
