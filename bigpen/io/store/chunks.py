"""Zarr v3 chunks: Blosc with a CRC32C, and the metadata that tells other readers so.

bigpen handles chunks itself because zarr-python reads a lost chunk as fill values, and spends
more time on a small chunk than decompressing it takes.
"""

from collections.abc import Sequence

import google_crc32c
import numpy as np
from numcodecs import blosc

from bigpen.io.folders import Location

# Callers are parallel already, and threaded Blosc holds a global lock. zarr sets this too.
blosc.use_threads = False

LITTLE_ENDIAN: dict[str, object] = {"name": "bytes", "configuration": {"endian": "little"}}
CHECKSUM: dict[str, object] = {"name": "crc32c"}


def array_metadata(
    shape: Sequence[int],
    chunk_shape: Sequence[int],
    data_type: str,
    dims: Sequence[str],
    codecs: list[dict[str, object]],
    attributes: dict[str, object],
) -> dict[str, object]:
    fill = {"string": "", "bool": False}.get(data_type, "NaN" if "float" in data_type else 0)
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk_shape)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": fill,
        "codecs": codecs,
        "dimension_names": list(dims),
        "attributes": attributes,
    }


def compression(dtype: np.dtype, are_genotypes: bool = False) -> list[dict[str, object]]:
    """The codecs that `pack` applies."""
    settings = {"cname": "lz4", "clevel": 5, "typesize": dtype.itemsize, "blocksize": 0}
    shuffle = ("noshuffle", "shuffle", "bitshuffle")[_shuffle(dtype, are_genotypes)]
    return [{"name": "blosc", "configuration": {**settings, "shuffle": shuffle}}, CHECKSUM]


def pack(values: np.ndarray, are_genotypes: bool = False) -> bytes:
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    shuffle = _shuffle(values.dtype, are_genotypes)
    return with_checksum(blosc.compress(values, b"lz4", 5, shuffle))


def unpack(packed: np.ndarray, file: Location, out: np.ndarray | None = None) -> bytes | np.ndarray:
    """Check and decompress a chunk's bytes, straight into `out` if that is given."""
    compressed = checked(packed, file)
    size = int.from_bytes(compressed[4:8].tobytes(), "little")  # from the Blosc header
    if len(compressed) < 16 or (out is not None and size != out.nbytes):
        raise file.damaged("not of the size that the store declares")
    try:
        return blosc.decompress(compressed, out)
    except RuntimeError:
        raise file.damaged("corrupt") from None


def with_checksum(content: bytes) -> bytes:
    return content + google_crc32c.value(content).to_bytes(4, "little")


def checked(packed: np.ndarray, file: Location) -> np.ndarray:
    """The bytes before the checksum, if they have that checksum."""
    content, checksum = packed[:-4], int.from_bytes(packed[-4:].tobytes(), "little")
    if not len(content) or google_crc32c.value(content) != checksum:
        raise file.damaged("truncated or corrupt: its checksum is wrong")
    return content


def _shuffle(dtype: np.dtype, are_genotypes: bool) -> int:
    # Genotypes and mutation counts use few of their bits. uint8 is what text is packed as.
    if dtype == np.int8:
        return blosc.BITSHUFFLE
    # Dosages repeat as whole values. Once a few percent are fractions, a shuffle only hides that.
    if are_genotypes:
        return blosc.NOSHUFFLE
    return blosc.SHUFFLE if dtype.itemsize > 1 else blosc.NOSHUFFLE
