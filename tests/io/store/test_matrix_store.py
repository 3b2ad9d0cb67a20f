import errno
import json
import pickle
import threading
import tracemalloc
import uuid

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
import xarray as xr

import bigpen as bp
from bigpen.data.lazy import selection_of
from bigpen.io.folders import Location
from bigpen.io.store.shards import Shards

VALUES = np.random.default_rng(0).normal(size=(400, 333))


def labelled(values):
    return xr.DataArray(values, dims=("sample", "feature"))


@pytest.fixture
def store(tmp_path):
    """Five shards of two chunks. The last shard has one chunk, partly filled."""
    matrix = labelled(VALUES).assign_coords(age=("sample", np.linspace(20, 80, 400)))
    with bp.set_options(memory="2.1MB"):
        bp.convert(matrix, tmp_path / "m.zarr")
    return tmp_path / "m.zarr"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("cells", "dtype"),
    [
        ([-128, 127], "int8"),
        ([2, np.nan], "int8"),
        ([-128, np.nan], "float32"),
        ([True, False], "int8"),
        ([0, 128], "int16"),
        ([0, 2**24 + 1], "int32"),
        ([np.nan, 2**24 + 1], "float64"),
        ([0.5, np.inf], "float32"),
        ([0.1, 1e300], "float64"),
    ],
)
def test_smallest_exact_type(tmp_path, cells, dtype):
    X = bp.convert(labelled(np.array([cells])), tmp_path / "m.zarr")
    assert selection_of(X.data).source.dtype == dtype
    np.testing.assert_array_equal(X, [cells])
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "m.zarr").X, [cells])


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csc_array, da.from_array])
def test_a_bare_array_is_told_how_to_name_its_axes(tmp_path, form):
    with pytest.raises(bp.InputError, match=r"xarray\.DataArray\(values, dims"):
        bp.convert(form(VALUES), tmp_path / "m.zarr")


def test_dosages_take_less_space_as_genotypes_and_open_in_zarr(tmp_path):
    rng, shape = np.random.default_rng(0), (2001, 40)
    doubt = rng.integers(60, size=shape) * (rng.random(shape) < 0.05)
    dosages = labelled(np.float32(abs(255 * rng.binomial(2, 0.2, shape) - doubt) / 255))
    bp.convert(dosages, tmp_path / "plain.zarr")
    X = bp.convert(dosages.assign_attrs(bigpen_kind="genotypes"), tmp_path / "dosages.zarr")
    np.testing.assert_array_equal(X, dosages)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "dosages.zarr").X, dosages)
    plain, own = ((tmp_path / f"{name}.zarr/X/c/0/0").stat() for name in ("plain", "dosages"))
    assert own.st_size < plain.st_size


def test_integers_that_no_type_holds(tmp_path):
    with pytest.raises(bp.InputError, match="astype"):
        bp.convert(labelled(np.array([[2**60 + 1]])), tmp_path / "m.zarr")


@pytest.mark.filterwarnings("error")
def test_plain_xarray_reads_it(store):
    X = xr.open_zarr(store).X
    assert X.dims == ("sample", "feature")
    np.testing.assert_array_equal(X, VALUES)
    np.testing.assert_array_equal(X.age, np.linspace(20, 80, 400))


@pytest.mark.parametrize("features", [range(333), range(35, 170), [0, 2, 79, 80, 332], []])
def test_direct_reads(store, monkeypatch, features):
    monkeypatch.chdir(store.parent)
    source = pickle.loads(pickle.dumps(selection_of(bp.read(store.name).data).source))
    monkeypatch.chdir(store)
    values = source.read(np.array(features, int))
    assert values.flags.f_contiguous
    np.testing.assert_array_equal(values, VALUES[:, features])


@pytest.mark.parametrize(
    "wrap",
    [
        np.asarray,
        sparse.COO,
        lambda values: sparse.GCXS.from_scipy_sparse(scipy.sparse.csr_matrix(values)),
        lambda values: da.from_array(values, (70, 150)),
        lambda values: da.from_array(values, (200, -1)).map_blocks(sparse.COO.from_numpy),
    ],
)
def test_arrays(tmp_path, wrap):
    values = np.where(VALUES > 1, VALUES, 0)
    with bp.set_options(memory="2MB"):
        X = bp.convert(xr.DataArray(wrap(values.T), dims=("gene", "sample")), tmp_path / "m.zarr")
    np.testing.assert_array_equal(X, values)


def test_labels_and_subsets_survive(tmp_path):
    ids = ["é" * 900, "試料", "c"]
    names = ["group", "gene", "sample", "X", "mg/l", "Age", "age", "a b"]
    table = pd.DataFrame({name: [f"{name}1", None, ""] for name in names}, ids)
    matrix = labelled(VALUES[:3, :2]).assign_coords(sample=ids, group=("feature", [1, 2]))
    with pytest.warns(bp.DataWarning, match="is called"):
        X = bp.convert(matrix, tmp_path / "m.zarr", samples=table)
    for name in names:
        column = X[f"sample_{name}" if name in ("gene", "sample", "X") else name]
        assert column.fillna("missing").values.tolist() == [f"{name}1", "missing", ""]
    assert list(X.feature_group.values) == [1, 2]
    assert len(xr.open_zarr(tmp_path / "m.zarr").X.coords) == len(X.coords)
    subset = X.isel(sample=[2, 0], feature=[1])
    expected = subset.compute()
    xr.testing.assert_equal(bp.convert(subset, tmp_path / "m.zarr", overwrite=True), expected)


def flip(path, position):
    content = bytearray(path.read_bytes())
    content[position] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("file", ["X/c/0/1", "age/c/0"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: flip(path, 30),
        lambda path: flip(path, -7),
    ],
)
def test_damage_is_an_error(store, file, damage):
    damage(store / file)
    with pytest.raises(bp.InputError, match=file):
        bp.read(store).compute()


def test_newer_version(store):
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["bigpen_version"] = 2
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(bp.InputError, match=r"version 2.*Upgrade"):
        bp.read(store)


@pytest.mark.parametrize("remote", [False, True])
def test_overwriting(tmp_path, remote):
    target = f"memory://{uuid.uuid4()}/m.zarr" if remote else tmp_path / "m.zarr"
    old = bp.convert(labelled(VALUES), target)
    with pytest.raises(bp.InputError, match="overwrite=True"):
        bp.convert(old, target)
    new = bp.convert(old * 2, target, overwrite=True)
    np.testing.assert_array_equal(new, VALUES * 2)
    assert new.data.name != old.data.name
    with pytest.raises(bp.InputError, match="replaced"):
        old.compute()


def test_other_folders_are_never_replaced(store):
    with pytest.raises(bp.InputError, match="never overwritten"):
        bp.convert(labelled(VALUES), store.parent, overwrite=True)
    np.testing.assert_array_equal(bp.read(store), VALUES)


@pytest.mark.parametrize(
    ("error", "message"),
    [(OSError(errno.ENOSPC, ""), r"m\.zarr: the disk is full"), (KeyboardInterrupt("c"), "c")],
)
def test_failed_write_changes_nothing(store, monkeypatch, error, message):
    write = Location.write

    def failing(self, content):
        if self.path.endswith("zarr.json"):
            raise error
        write(self, content)

    monkeypatch.setattr(Location, "write", failing)
    with pytest.raises(type(error), match=message):
        bp.convert(labelled(VALUES + 1), store, overwrite=True)
    assert list(store.parent.iterdir()) == [store]
    np.testing.assert_array_equal(bp.read(store), VALUES)


def test_shards_are_written_side_by_side(tmp_path, monkeypatch):
    monkeypatch.setattr("bigpen.io.store.matrix_store._SHARD_BYTES", 8 * 400 * 20)
    write, both = Shards.write, threading.Barrier(2, timeout=60)

    def meet(shards, shard, values):
        if shard < 2:
            both.wait()
        if shard == 5 and (tmp_path / "m.zarr").exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        write(shards, shard, values)

    monkeypatch.setattr(Shards, "write", meet)
    with dask.config.set(num_workers=2):
        np.testing.assert_array_equal(bp.convert(labelled(VALUES), tmp_path / "m.zarr"), VALUES)
        with pytest.raises(OSError, match="the disk is full"):
            bp.convert(labelled(VALUES), tmp_path / "full.zarr")
    assert [path.name for path in tmp_path.iterdir()] == ["m.zarr"]


def test_default_labels_cost_no_memory(tmp_path):
    bp.convert(labelled(np.zeros((2, 2_000_000), np.int8)), tmp_path / "m.zarr")
    tracemalloc.start()
    X = bp.read(tmp_path / "m.zarr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert X.shape == (2, 2_000_000)
    assert peak < 1e6
