"""Several files of genotypes as one `ColumnSource`, without a copy."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigpen.data.arrays import MISSING_INT8
from bigpen.data.lazy import ColumnSource, PackedSource, narrowed
from bigpen.data.na_values import Blanked


@dataclass(frozen=True)
class Part:
    source: ColumnSource
    rows: np.ndarray | None  # where it has each sample of the whole; None is the same order


@dataclass(frozen=True)
class Joined:
    """Files with the same samples, side by side."""

    parts: dict[int, Part]  # by their number
    starts: np.ndarray  # the first feature of each, and the number of features
    shape: tuple[int, int]
    dtype: np.dtype
    masked: bool
    chunk_width: int
    token: str

    def read(self, features: np.ndarray) -> np.ndarray:
        out = np.empty((len(features), self.shape[0]), self.dtype)
        for part, span, own in self._split(features):
            values = part.source.read(own).T
            values = values if part.rows is None else values.take(part.rows, axis=1)
            if len(own) == len(features) and values.dtype == self.dtype:
                return values.T
            out[span] = values
            if part.source.masked and not self.masked:
                out[span][values == MISSING_INT8] = np.nan
        return out.T

    def file_of(self, features: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, features, side="right") - 1

    def chunk_of(self, features: np.ndarray) -> np.ndarray:
        """The first feature of each one's chunk. Every file starts a new chunk."""
        return features - (features - self.starts[self.file_of(features)]) % self.chunk_width

    def narrowed(self, features: np.ndarray) -> "Joined":
        parts, owners = {}, self.file_of(features)
        for number in np.unique(owners).tolist():
            part, own = self.parts[number], features[owners == number] - self.starts[number]
            parts[number] = replace(part, source=narrowed(part.source, own))
        return replace(self, parts=parts)

    def _split(self, features: np.ndarray) -> Iterator[tuple[Part, slice, np.ndarray]]:
        """Each file that has some of the features, which of them, and their positions in it."""
        cuts = np.searchsorted(features, self.starts)
        for number in np.flatnonzero(np.diff(cuts)).tolist():
            span = slice(cuts[number], cuts[number + 1])
            yield self.parts[number], span, features[span] - self.starts[number]


class _JoinedPacked(Joined):
    """A `PackedSource`, since every part is one."""

    def read_packed(self, features: np.ndarray, samples: np.ndarray | None) -> np.ndarray:
        from bigpen.data.hard_calls import row_bytes  # imports numba

        n = self.shape[0] if samples is None else len(samples)
        codes = np.empty((len(features), row_bytes(n)), np.uint8)
        for part, span, own in self._split(features):
            assert isinstance(part.source, PackedSource)
            rows = samples
            if part.rows is not None:
                rows = part.rows if samples is None else part.rows[samples]
            calls = part.source.read_packed(own, rows)
            if len(own) == len(features):
                return calls
            codes[span] = calls
        return codes


def join_sources(parts: Sequence[Part]) -> Joined:
    sources = [part.source for part in parts]
    starts = np.cumsum([0, *(source.shape[1] for source in sources)])
    dtype = np.result_type(*(source.dtype for source in sources))
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.source.token.encode(errors="surrogateescape"))
        digest.update(b"" if part.rows is None else part.rows.tobytes())
    is_packed = all(isinstance(source, PackedSource) for source in sources)
    n = sources[0].shape[0] if parts[0].rows is None else len(parts[0].rows)
    return (_JoinedPacked if is_packed else Joined)(
        parts=dict(enumerate(parts)),
        starts=starts,
        shape=(n, int(starts[-1])),
        dtype=dtype,
        masked=dtype == np.int8 and any(source.masked for source in sources),
        chunk_width=max(source.chunk_width for source in sources),
        token=digest.hexdigest(),
    )


def sources_of(source: ColumnSource) -> list[ColumnSource]:
    """The files behind a source: its parts, or itself."""
    if isinstance(source, Blanked):
        return sources_of(source.selection.source)
    if isinstance(source, Joined):
        return [part.source for part in source.parts.values()]
    return [source]
