"""Stores and tables on a web server, and on a file system that offers only what fsspec promises."""

import itertools
import pickle
import socket

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import bigpen as bp
from bigpen.cli import main
from bigpen.cli.results_folder import ResultsFolder
from bigpen.io.folders import Location
from tests.io.store.servers import Plain, serving

IDS = [f"s{i}" for i in range(8)]
VALUES = np.random.default_rng(0).poisson(90, (8, 30))
MATRIX = xr.DataArray(VALUES, {"sample": IDS, "feature": [f"g{j}" for j in range(30)]})
ROWS = {"orientation": "samples-in-rows"}


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr("bigpen.io.retrying.WAITS", [0] * 6)
    monkeypatch.setattr("bigpen.io.web._WebFile.DEFAULT_BLOCK_SIZE", 300)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("served")
    with pytest.MonkeyPatch.context() as patch:  # two shards of several chunks
        patch.setattr("bigpen.io.store.matrix_store._CHUNK_BYTES", 8 * 5)
        patch.setattr("bigpen.io.store.matrix_store._SHARD_BYTES", 8 * 15)
        bp.convert(MATRIX, root / "m.zarr")
    MATRIX.to_pandas().to_csv(root / "m.csv")
    MATRIX.to_pandas().to_csv(root / "m.csv.zip")
    pd.Series([*"abababab"], IDS, name="arm").to_csv(root / "s.csv")
    return root


@pytest.mark.parametrize(
    "traits",
    [{"lists": True}, {}, {"absent": 403}, {"ranges": False}, {"ranges": False, "lengths": False}],
    ids=["full", "no listings", "forbidden folders", "no ranges", "no lengths"],
)
def test_a_web_server_need_not_offer_much(root, traits, caplog):
    with serving(root, **traits) as server:
        X = bp.read(f"{server.url}/m.zarr")
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(X[:, 7:22])), VALUES[:, 7:22])
        np.testing.assert_array_equal(bp.read(f"{server.url}/m.csv.zip", **ROWS), VALUES)
    assert ("does not serve ranges" in caplog.text) == ("ranges" in traits)


@pytest.mark.parametrize("ranges", [True, False])
def test_what_passes_is_tried_again(root, ranges):
    faults, seen = itertools.cycle([503, "cut", 429, "hang up", 500]), set()

    def at_first(number, path):
        """Now and then, and the first time that each file is asked for."""
        is_new = path not in seen and (root / path[1:]).is_file()
        seen.add(path)
        return next(faults) if is_new or number % 11 == 0 else None

    with serving(root, fault=at_first, ranges=ranges) as server:
        np.testing.assert_array_equal(bp.read(f"{server.url}/m.zarr"), VALUES)
        X = bp.read(f"{server.url}/m.csv", samples=f"{server.url}/s.csv")
    np.testing.assert_array_equal(X, VALUES)


@pytest.mark.parametrize(
    ("name", "failing", "status", "message"),
    [
        ("m.zarr", "", 503, "in 7 tries .the server answered 503"),
        ("m.zarr", "/zarr.json", 500, "answered 500"),
        ("m.zarr", "/X/c/0/1", 503, r"X/c/0/1, in 7 tries .the server answered 503"),
        ("m.zarr", "/X/c/0/1", 403, "X/c/0/1: access is denied"),
        ("m.zarr", "/X/c/0/1", 404, "X/c/0/1 is missing"),
        ("m.zarr", "", 401, "access is denied .the server answered 401"),
        ("m.csv?signature=hush", "", 403, "m.csv: access is denied"),
        ("m.csv", "", "cut", "in 7 tries .ClientPayloadError"),
        ("m.csv", "", 400, "answered 400"),
        ("none.csv", "", None, "does not exist"),
    ],
)
def test_the_rest_is_named_by_its_cause(root, name, failing, status, message):
    with (
        serving(root, fault=lambda _, path: status if path.endswith(failing) else None) as server,
        pytest.raises(bp.InputError, match=message) as refusal,
    ):
        bp.read(f"{server.url}/{name}").compute()
    assert "hush" not in str(refusal.value)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_store_of_xarray_without_listings_needs_its_consolidated_metadata(tmp_path):
    for name, consolidated in ("whole", True), ("apart", False):
        xr.Dataset({"X": (MATRIX.dims, VALUES)}).to_zarr(tmp_path / name, consolidated=consolidated)
    with serving(tmp_path) as server:
        np.testing.assert_array_equal(bp.read(f"{server.url}/whole"), VALUES)
        with pytest.raises(bp.InputError, match="on a server that lists no folders"):
            bp.read(f"{server.url}/apart")


def test_a_server_that_is_not_there():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        with pytest.raises(bp.InputError, match=r"Cannot open .*Cannot connect"):
            bp.read(f"http://127.0.0.1:{unheard.getsockname()[1]}/m.zarr")


def test_a_web_server_is_refused_as_the_output_before_the_fit(root):
    with serving(root) as server:
        line = f"differential none.csv --test arm --out {server.url}/out"
        assert "does not offer that" in CliRunner().invoke(main, line.split()).output


@pytest.fixture
def plain(tmp_path, monkeypatch):
    fsspec.register_implementation("plain", Plain, clobber=True)
    monkeypatch.setattr(Plain, "faults", itertools.cycle([TimeoutError(), *[None] * 6]))
    return f"plain://{tmp_path}"


def test_a_plain_file_system_holds_stores(plain, tmp_path):
    bp.convert(MATRIX[:, :3].assign_coords(age=("sample", range(8))), f"{plain}/m.zarr")
    X = bp.convert(MATRIX, f"{plain}/m.zarr", overwrite=True)
    np.testing.assert_array_equal(X, VALUES)
    names = {path.name for path in (tmp_path / "m.zarr").iterdir()}
    assert names == {"X", "feature", "sample", "zarr.json"}


def test_a_plain_file_system_holds_an_output_folder(plain, root, tmp_path, monkeypatch):
    monkeypatch.setattr("bigpen.report.html.render_report", lambda page, _: page.title)
    monkeypatch.setattr(Plain, "faults", iter([None, None, TimeoutError()] * 20))
    line = f"differential plain://{root}/m.csv --samples {root}/s.csv --test arm --out {plain}/out"
    for more in "", " --overwrite":
        result = CliRunner().invoke(main, (line + more).split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
    assert len(bp.load(f"{plain}/out/fit.zarr").table()) == 30
    assert not list(tmp_path.rglob(".partial*"))


def test_an_upload_that_is_cut_off_anywhere_is_finished_later(plain, tmp_path, monkeypatch):
    def files_of(run, build, score_name):
        def store(file):
            (file / "zarr.json").write(b'{"attributes": {"bigpen_kind": "result"}}')
            (file / f"run{run}/c").write(b"")

        return [("fit.zarr", store), (f"run{run}/score.txt", lambda file: file.write(b""))]

    def write(run, faults):
        monkeypatch.setattr(Plain, "faults", faults)
        ResultsFolder(Location.of(f"{plain}/out"), overwrite=True).write(run)

    def runs():
        return [path.parent.name for path in tmp_path.rglob("run?/*")]

    monkeypatch.setattr("bigpen.cli.results_folder._files_of", files_of)
    for step in itertools.count(step=2):
        write(1, iter(()))
        assert runs() == ["run1", "run1"]
        try:
            write(2, itertools.chain([None] * step, itertools.repeat(ConnectionAbortedError())))
            break
        except (ConnectionAbortedError, bp.InputError):
            assert len(set(runs())) <= 1
    assert runs() == ["run2", "run2"]
    assert step > 20
