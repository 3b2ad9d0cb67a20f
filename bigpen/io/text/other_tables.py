"""Tables with numbers that are no matrix, or have more than one column for each sample."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.labels import GENE_NAME
from bigpen.data.matching import ID_NAME, matches
from bigpen.data.sample_table import Table

_SAMPLE = re.compile(
    r"(tumou?r.|icgc.|submitted.)?(sample|patient|subject|donor|specimen|case|individual|cell.?line)"
    r"s?.?(?P<id>id|name|barcode)?|(?P<iid>iid)",
    re.IGNORECASE,
)
_FEATURE = re.compile(
    rf"{GENE_NAME.pattern}|.*hugo.symbol|entrez.*|ensembl.*|otu|asv|rsid|variable|chr(om(osome)?)?"
    r"|(gene|feature|probe|cpg|snp|variant|target|marker|protein|metabolite|olink|transcript|taxon"
    r"|assay|analyte)s?.?(id|name)?",
    re.IGNORECASE,
)
_VALUE = re.compile(
    r"value|expression|abundance|npx|tpm|fpkm|(raw.?)?counts?|beta|c[tq]|intensity", re.IGNORECASE
)
# With more columns of numbers than this, a table is a matrix whatever its labels are called.
_MOST_NUMBERS = 50
_SEGMENT_MEAN = re.compile(r"seg(ment)?.?mean", re.IGNORECASE)
_VARIANT_EFFECT = re.compile(
    r"(exonic)?func\.\w+gene\w*|variant.classification|#?uploaded.variation", re.IGNORECASE
)
# What DESeq2, limma, edgeR and PLINK call the columns of their results.
_STATISTICS = re.compile(
    r"baseMean|log2FoldChange|lfcSE|padj|logFC|AveExpr|adj\.P\.Val|P\.Value|logCPM|PValue|pvalue"
    r"|FDR|OBS_CT|NMISS|[TZ]_STAT|BETA|SE|LOG\(OR\)_SE"
)
_SHORT_STATISTICS = re.compile(r"stat|t|B|F|LR|P|OR|STAT|BP|A1_FREQ")

_DETECTION = re.compile(
    r"(.*[\W_])?(detection([\W_]*p([\W_]*val(ue)?s?)?)|detection|det[\W_]*p(val)?)([\W_].*)?",
    re.IGNORECASE,
)
_P_VALUE = re.compile(r"(.*?)[\W_]+p[\W_]*val(ue)?", re.IGNORECASE)
# GenomeStudio's columns: a sample's value, and what it writes beside that.
_AVERAGE = re.compile(r"(.+)\.AVG_(Beta|Signal)|AVG_Signal-(.+)", re.IGNORECASE)
_BEADS = (
    r"(Signal_[AB]|Intensity|BEAD_STD(ERR|EV)(_[AB])?|(Avg_)?NBEADS(_[AB])?|N?ARRAYS?(_STDEV)?)"
)
_BESIDE_AVERAGE = re.compile(rf".+\.{_BEADS}|{_BEADS}-.+", re.IGNORECASE)
_MEASURES = (
    r"((un)?methylated([\W_]signal)?|signal_[ab]|(raw.?|read.?)?counts?|[fr]pkm|[tc]pm"
    r"|(lfq )?intensity|ibaq|peptides)"
)
_MEASURE_LAST = re.compile(rf"(?P<sample>.+?)[\W_](?P<measure>{_MEASURES})", re.IGNORECASE)
_MEASURE_FIRST = re.compile(rf"(?P<measure>{_MEASURES})[\W_](?P<sample>.+)", re.IGNORECASE)


def refuse_other_table(
    names: list[str],
    text: set[int],
    cells_of: Callable[[int], Iterable[str]],
    samples: Table | None,
    source: str,
) -> None:
    """`text` are the columns that hold no numbers. `cells_of` gives a whole column, lazily."""
    numeric = [name for i, name in enumerate(names) if i not in text]
    if samples is not None and matches(numeric, samples, respell=False):
        return  # the table says which columns are samples
    if any(map(_SEGMENT_MEAN.fullmatch, names)):
        raise InputError(
            f"{source} is a table of copy-number segments, not a matrix. Turn it into values by "
            "gene first, as GISTIC or R's CNTools do."
        )
    if len(numeric) <= _MOST_NUMBERS:
        _refuse_long(names, text, cells_of, source)
    if effect := next(filter(_VARIANT_EFFECT.fullmatch, names), None):
        if samples is None:
            raise InputError(
                f"{source} is a list of annotated variants, as its column {effect!r} shows, and "
                "lacks a column of samples or of genes. Add the columns 'sample' and 'gene'. If it "
                "has a column of values for each sample, name those in a sample table (samples=)."
            )
        return
    statistics = _statistics(names)
    if statistics and 2 * len(statistics) >= len(numeric):
        raise InputError(
            f"{source} is a table of test results, as its columns "
            f"{examples(names[i] for i in statistics)} show, and no matrix. Give the values that "
            "were tested, with a column or a row for each sample."
        )
    _refuse_several_measures(numeric, source)


def companion_columns(names: list[str], text: set[int], source: str) -> set[int]:
    """Columns of numbers that stand beside the samples' values, and are no samples."""
    numeric = {i: name for i, name in enumerate(names) if i not in text}
    known = set(numeric.values())
    found = {
        i
        for i, name in numeric.items()
        if _DETECTION.fullmatch(name) or ((own := _P_VALUE.fullmatch(name)) and own[1] in known)
    }
    if any(map(_AVERAGE.fullmatch, known)):
        found |= {i for i, name in numeric.items() if _BESIDE_AVERAGE.fullmatch(name)}
    # There is one for each sample. A few among many columns are features with such a name.
    if not len(numeric) / 4 <= len(found) < len(numeric):
        found = set()
    found |= set(_statistics(names)) - text
    if found:
        warn(
            f"{source}: left out {counted(len(found), 'column')} of p-values or other statistics, "
            f"which are no samples: {examples((names[i] for i in sorted(found)), 3)}. No value "
            "was masked by them."
        )
    return found


def sample_of(name: str) -> str:
    """The sample's ID, without what GenomeStudio has added to it."""
    found = _AVERAGE.fullmatch(name)
    return (found[1] or found[3]) if found else name


def _statistics(names: list[str]) -> list[int]:
    if sum(map(bool, map(_STATISTICS.fullmatch, names))) < 3:
        return []
    patterns = _STATISTICS, _SHORT_STATISTICS
    return [i for i, name in enumerate(names) if any(own.fullmatch(name) for own in patterns)]


def _refuse_long(
    names: list[str], text: set[int], cells_of: Callable[[int], Iterable[str]], source: str
) -> None:
    """A table with a row for each pair of a sample and a feature."""
    features = [name for name in names if _FEATURE.fullmatch(name)]
    samples = [
        i
        for i, name in enumerate(names)
        if (found := _SAMPLE.fullmatch(name)) and (i in text or found["id"] or found["iid"])
    ]
    if not features or not samples:
        return
    # Such a first column may name the samples, and the others their patients.
    has_ids = 0 in text and ID_NAME.fullmatch(names[0]) and names[0] not in features
    if not all(_repeats(cells_of(i)) for i in {*samples, *([0] if has_ids else [])}):
        return
    sample = next((names[i] for i in samples if "sample" in names[i].lower()), names[samples[0]])
    others = [name for i, name in enumerate(names) if i not in samples and name not in features]
    numeric = [name for i, name in enumerate(names) if i not in text and name in others]
    value = next(filter(_VALUE.fullmatch, others), (numeric or others or ["value"])[-1])
    raise InputError(
        f"{source} is a long table, with many rows for each {sample!r}, and no matrix. Turn it "
        f"into one in pandas, with `table.pivot(index={sample!r}, columns={features[0]!r}, "
        f"values={value!r})`, and pass that data frame, or save it with to_csv. If it lists "
        "mutations, keep only its columns of samples and of genes, as 'sample' and 'gene'."
    )


def _repeats(cells: Iterable[str]) -> bool:
    """Whether a third of the cells are repeats. It reads no more of them than it takes."""
    seen, count = set(), 0
    for count, cell in enumerate(cells, 1):
        seen.add(cell)
        if count > 100 and 2 * len(seen) <= count:
            break
    return 3 * len(seen) <= 2 * count


def _refuse_several_measures(names: list[str], source: str) -> None:
    if any(map(_AVERAGE.fullmatch, names)):
        return
    measures: dict[str, list[str]] = defaultdict(list)
    for name in names:
        if found := _MEASURE_LAST.fullmatch(name) or _MEASURE_FIRST.fullmatch(name):
            measures[found["sample"]].append(found["measure"])
    tally = Counter(tuple(own) for own in measures.values() if len(set(own)) > 1)
    for kinds, count in tally.most_common(1):
        if count > 1 and 4 * count * len(kinds) >= len(names):
            is_methylation = any("meth" in k.lower() or "signal" in k.lower() for k in kinds)
            beta = " Beta values are methylated / (methylated + unmethylated + 100)."
            raise InputError(
                f"{source} has several columns for each sample: {examples(kinds)}. Keep those of "
                "one kind, or name them in full in a sample table (samples=). If they are "
                f"features, pass orientation='samples-in-rows'.{beta if is_methylation else ''}"
            )
