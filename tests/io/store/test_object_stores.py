"""Stores, tables and reports on an S3 server of the test's own."""

import errno
import itertools
import uuid

import numpy as np
import pandas as pd
import pytest
import s3fs
import xarray as xr
from click.testing import CliRunner
from moto.server import ThreadedMotoServer

import bigpen as bp
from bigpen.cli import main
from bigpen.io.remote import without_credentials
from tests.savings import unpainted

SECRET = "dummy-secret-7f3a"


@pytest.fixture(scope="module")
def options():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        port = server.get_host_and_port()[1]
        yield {"key": "dummy", "secret": SECRET, "endpoint_url": f"http://127.0.0.1:{port}"}
        server.stop()


@pytest.fixture(scope="module")
def other(options):
    """The server as another process sees it."""
    return s3fs.S3FileSystem(**options, skip_instance_cache=True, use_listings_cache=False)


@pytest.fixture
def bucket(other, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = uuid.uuid4().hex
    other.mkdir(name)
    return f"s3://{name}"


def matrix(value):
    return xr.DataArray(np.full((3, 2), value), dims=("sample", "feature"))


def test_a_name_is_no_pattern(bucket, options, other):
    for value, name in enumerate(["run1", "run[1]", "run*"]):
        bp.convert(matrix(value), f"{bucket}/{name}.zarr", storage_options=options)
    before = other.find(bucket)
    for name in "run[1]", "run*":
        X = bp.convert(matrix(9), f"{bucket}/{name}.zarr", overwrite=True, storage_options=options)
        assert (X.values == 9).all()
    assert other.find(bucket) == before
    assert (bp.read(f"{bucket}/run1.zarr", storage_options=options).values == 0).all()


def test_a_store_that_another_process_wrote_is_seen(bucket, options, other):
    bp.convert(matrix(1), "local.zarr")
    other.pipe_file(f"{bucket}/notes.txt", b"notes")
    s3fs.S3FileSystem(**options).ls(bucket)
    other.put("local.zarr", f"{bucket}/m.zarr", recursive=True)
    with pytest.raises(bp.InputError, match="exists already"):
        bp.convert(matrix(2), f"{bucket}/m.zarr", storage_options=options)
    assert (bp.read(f"{bucket}/m.zarr", storage_options=options).values == 1).all()


def write_until_killed(step, value, target, options):
    """Whether the store was written within so many changes, after which none gets through."""
    changes = itertools.count()
    call = s3fs.S3FileSystem._call_s3

    async def failing(self, method, *arguments, **keywords):
        if method.startswith(("put_", "copy_", "delete_")) and next(changes) >= step:
            raise ConnectionAbortedError("cut off")
        return await call(self, method, *arguments, **keywords)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(s3fs.S3FileSystem, "_call_s3", failing)
        try:
            bp.convert(matrix(value), target, overwrite=True, storage_options=options)
        except ConnectionAbortedError:
            return False
    return True


def test_an_overwrite_that_is_cut_off_leaves_a_whole_store(bucket, options, other):
    target = f"{bucket}/m.zarr"
    bp.convert(matrix(0), target, storage_options=options)
    files = other.find(bucket)
    held, outcomes = 0, set()
    for step in range(1, 100, 3):
        is_done = write_until_killed(step, step, target, options)
        (found,) = np.unique(bp.read(target, storage_options=options).values)
        assert found in (held, step)
        held = found
        if is_done:
            break
        outcomes.add("new" if found == step else "old")
    assert (held, outcomes) == (step, {"old", "new"})
    assert other.find(bucket) == files


def test_a_new_store_that_is_cut_off_can_be_written_again(bucket, options):
    target = f"{bucket}/m.zarr"
    assert not write_until_killed(3, 1, target, options)
    with pytest.raises(bp.InputError, match="unfinished"):
        bp.read(target, storage_options=options)
    with pytest.raises(bp.InputError, match="cut off"):
        bp.convert(matrix(2), target, storage_options=options)
    assert (bp.convert(matrix(2), target, overwrite=True, storage_options=options) == 2).all()


@unpainted
def test_tables_results_and_reports(bucket, options, other, tmp_path):
    ids = [f"s{i}" for i in range(6)]
    counts = pd.DataFrame(np.random.default_rng(0).poisson(90, (30, 6)), columns=ids)
    other.pipe_file(f"{bucket}/x.csv", counts.add_prefix("g", axis=0).to_csv().encode())
    other.pipe_file(f"{bucket}/s.csv", pd.Series([*"ababab"], ids, name="arm").to_csv().encode())
    other.pipe_file(f"{bucket}/g.gmt", b"set\t\tg1\tg2\n")
    assert bp.read_groups(f"{bucket}/g.gmt", storage_options=options) == {"set": ["g1", "g2"]}
    X = bp.read(f"{bucket}/x.csv", samples=f"{bucket}/s.csv", storage_options=options)
    fit = bp.differential(X, "arm")
    fit.save(f"{bucket}/fit.zarr", storage_options=options)
    fit.report(f"{bucket}/r.html", storage_options=options)
    assert b"<html" in other.cat_file(f"{bucket}/r.html")
    assert bp.load(f"{bucket}/fit.zarr", storage_options=options).table().equals(fit.table())

    line = f"differential {bucket}/x.csv --samples {bucket}/s.csv --test arm --out {bucket}/out"
    line += "".join(f" --storage-options {name}={value}" for name, value in options.items())
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert other.exists(f"{bucket}/out/report.html")
    assert "exists already" in CliRunner().invoke(main, line.split()).output
    assert not list(tmp_path.iterdir())
    assert SECRET not in result.output + repr(X)
    assert not any(SECRET.encode() in file for file in other.cat(other.find(bucket)).values())


def test_a_store_that_xarray_wrote(bucket, options, other):
    matrix(4).rename("X").to_zarr("local.zarr", consolidated=False)
    other.put("local.zarr", f"{bucket}/m.zarr", recursive=True)
    assert (bp.read(f"{bucket}/m.zarr", storage_options=options).values == 4).all()


def test_refusals(bucket, options, tmp_path):
    with pytest.raises(bp.InputError, match="lost a slash"):
        bp.convert(matrix(1), type(tmp_path)(f"{bucket}/m.zarr"))
    with pytest.raises(bp.InputError, match="both s3:// and memory://"):
        bp.convert("memory://x.csv", f"{bucket}/m.zarr", storage_options=options)
    with pytest.raises(bp.InputError, match=r"s3://\S+ does not exist"):
        bp.read(f"{bucket}/none.csv", storage_options={"s3": options})


@pytest.mark.parametrize("url", ["https://me:pw@h/x", "https://token@h/x", "https://h/x?sig=pw"])
def test_credentials_in_a_url_are_not_shown(url):
    assert without_credentials(f"Cannot read {url} today") == "Cannot read https://h/x today"


def test_a_busy_server_is_asked_again_and_a_refusal_is_named(bucket, options, monkeypatch):
    """The faults are raised where s3fs has given up its own tries."""
    calls, call = itertools.count(), s3fs.S3FileSystem._call_s3
    denied = []

    async def failing(self, method, *arguments, **keywords):
        if method in denied:
            raise PermissionError(f"Access Denied for {SECRET}")
        if next(calls) % 5 == 0:
            raise OSError(errno.EBUSY, "Please reduce your request rate.")
        return await call(self, method, *arguments, **keywords)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", failing)
    monkeypatch.setattr("bigpen.io.retrying.WAITS", [0] * 3)
    X = bp.convert(matrix(3), f"{bucket}/m.zarr", storage_options=options)
    assert (X.values == 3).all()
    denied.append("get_object")
    with pytest.raises(bp.InputError, match=r"X/c/0/0: access is denied \(.* for \*\*\*\)"):
        X.compute()
