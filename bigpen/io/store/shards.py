"""The values of a stored matrix: small chunks of whole features inside large shard files.

A shard is its chunks, a stamp, and Zarr's index of (offset, length) pairs. Other readers pass
over the stamp. It names the store and the shard, so a read notices for free that either has
been replaced.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from bigpen.data.arrays import MISSING_INT8
from bigpen.io.folders import Location
from bigpen.io.store import chunks
from bigpen.io.store.completeness import COMPLETE

_NO_CHUNK = 2**64 - 1  # Zarr's mark, in the index, of a chunk beyond the last feature
_LOCAL_READ_BYTES = 2**20
_REMOTE_READ_BYTES = 2**23


@dataclass(frozen=True)
class Shards:
    """The array ``X`` of a store, as a `ColumnSource`."""

    folder: Location
    shape: tuple[int, int]
    dtype: np.dtype
    masked: bool
    chunk_width: int
    chunks_per_shard: int
    token: str
    are_genotypes: bool = False  # only writing needs it, since each chunk says how it was packed

    @property
    def shard_width(self) -> int:
        return self.chunk_width * self.chunks_per_shard

    @classmethod
    def from_metadata(cls, folder: Location, metadata: dict[str, Any], token: str) -> "Shards":
        n, p = metadata["shape"]
        width = metadata["codecs"][0]["configuration"]["chunk_shape"][1]
        count = metadata["chunk_grid"]["configuration"]["chunk_shape"][1] // width
        masked = metadata["attributes"].get("_FillValue") == MISSING_INT8
        return cls(folder, (n, p), np.dtype(metadata["data_type"]), masked, width, count, token)

    def metadata(self) -> dict[str, object]:
        n = self.shape[0]
        transpose = {"name": "transpose", "configuration": {"order": [1, 0]}}
        compression = chunks.compression(self.dtype, self.are_genotypes)
        sharding = {
            "chunk_shape": [n, self.chunk_width],
            "codecs": [transpose, chunks.LITTLE_ENDIAN, *compression],
            "index_codecs": [chunks.LITTLE_ENDIAN, chunks.CHECKSUM],
            "index_location": "end",
        }
        attributes: dict[str, object] = {COMPLETE: True}
        if self.masked:
            attributes["_FillValue"] = MISSING_INT8
        return chunks.array_metadata(
            self.shape,
            (n, self.shard_width),
            self.dtype.name,
            ("sample", "feature"),
            [{"name": "sharding_indexed", "configuration": sharding}],
            attributes,
        )

    def write(self, shard: int, values: np.ndarray) -> None:
        """Write one shard from its raw (feature, sample) values."""
        index = np.full((self.chunks_per_shard, 2), _NO_CHUNK, "<u8")
        parts, offset = [], 0
        for number, start in enumerate(range(0, len(values), self.chunk_width)):
            chunk = values[start : start + self.chunk_width]
            if len(chunk) < self.chunk_width:
                chunk = np.pad(chunk, ((0, self.chunk_width - len(chunk)), (0, 0)))
            parts.append(chunks.pack(chunk, self.are_genotypes))
            index[number] = offset, len(parts[-1])
            offset += len(parts[-1])
        parts += [self._stamp(shard), chunks.with_checksum(index.tobytes())]
        self._file(shard).write(b"".join(parts))

    def read(self, features: np.ndarray) -> np.ndarray:
        n, width = self.shape[0], self.chunk_width
        out = np.empty((len(features), n), self.dtype)
        scratch = np.empty((width, n), self.dtype)
        owners = features // width
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        spans = pairwise([*firsts.tolist(), len(features)])
        for (start, stop), (file, packed) in zip(spans, self._fetch(owners[firsts]), strict=True):
            if stop - start == width:
                chunks.unpack(packed, file, out[start:stop])
            else:
                chunks.unpack(packed, file, scratch)
                out[start:stop] = scratch[features[start:stop] % width]
        return out.T

    def _fetch(self, wanted: np.ndarray) -> Iterator[tuple[Location, np.ndarray]]:
        """The bytes of each chunk. Neighbours are read together."""
        local = self.folder.is_local
        # A request over the network costs more than a few unwanted chunks do.
        limit, gap = (_LOCAL_READ_BYTES, 0) if local else (_REMOTE_READ_BYTES, 2**20)
        shards, numbers = np.divmod(wanted, self.chunks_per_shard)
        for shard in np.unique(shards).tolist():
            file = self._file(shard)
            runs: list[list[tuple[int, int]]] = []
            for start, length in self._index(shard)[numbers[shards == shard]].tolist():
                if start == _NO_CHUNK:
                    raise file.damaged("missing a chunk")
                if not runs or start - runs[-1][-1][1] > gap or start - runs[-1][0][0] > limit:
                    runs.append([])
                runs[-1].append((start, start + length))
            for run in runs:
                base = run[0][0]
                content = np.frombuffer(file.read(base, run[-1][1]), np.uint8)
                for start, stop in run:
                    yield file, content[start - base : stop - base]

    def _index(self, shard: int) -> np.ndarray:
        file, stamp = self._file(shard), self._stamp(shard)
        size = len(stamp) + 16 * self.chunks_per_shard + 4
        tail = file.read(-size)
        if len(tail) != size:
            raise file.damaged("truncated")
        index = chunks.checked(np.frombuffer(tail, np.uint8, offset=len(stamp)), file)
        if not tail.startswith(stamp):
            raise file.damaged(
                "not the file that this store was opened with. If the store was replaced since, "
                "read it again. If not, another program has changed it"
            )
        return index.view("<u8").reshape(-1, 2)

    def _file(self, shard: int) -> Location:
        return self.folder / f"c/0/{shard}"

    def _stamp(self, shard: int) -> bytes:
        return self.token.encode() + shard.to_bytes(8, "little")
