"""``--out`` holds one run, whole, wherever a command is stopped."""

import json
import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import bigpen as bp
from bigpen.cli import main
from bigpen.cli.results_folder import ResultsFolder
from bigpen.io.folders import Location
from bigpen.io.output_folder import MANIFEST
from bigpen.models.fitting.checkpoint import has_progress
from bigpen.models.regression.traits_result import folder_name

LONG = "Концентрация холестерина липопротеинов низкой плотности"
FIT = "regress c.bed --samples p.csv --cv none --lambdas 0.3"
ONE = ["fit.zarr", "path.csv", "report.html", "score.txt", "selected.csv"]


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    from bed_reader import to_bed

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bigpen.report.html.render_report", lambda page, _: page.title)
    rng = np.random.default_rng(0)
    calls, ids = rng.binomial(2, 0.3, (60, 8)), [f"p{i}" for i in range(60)]
    to_bed("c.bed", calls.astype(np.int8), {"iid": ids})
    traits = {name: calls[:, 0] + rng.normal(size=60) for name in ("a", "b", "c", LONG, LONG + "2")}
    pd.DataFrame({"id": ids, "flat": 1.5, **traits}).to_csv("p.csv", index=False)


def run(words, *more):
    return CliRunner().invoke(main, [*f"{FIT} {words}".split(), *more], catch_exceptions=False)


def files(folder="out"):
    """A store counts as one file."""
    names = (path.relative_to(folder).as_posix() for path in Path(folder).rglob("*"))
    return sorted(name for name in names if ".zarr/" not in name and "." in name)


def listed(folder="out"):
    manifest = json.loads(Path(folder, MANIFEST).read_text())
    assert manifest["finished"]
    return sorted([*manifest["files"], MANIFEST])


def many(*traits):
    inner = [f"{trait}/{name}" for trait in traits for name in ONE]
    return sorted([*inner, MANIFEST, "report.html", "traits.csv"])


@pytest.mark.parametrize("has_manifest", [True, False])
def test_each_run_replaces_all_of_the_last_and_nothing_else(has_manifest):
    Path("out/b").mkdir(parents=True)
    own = ["b/notes.txt", "notes.txt"]
    for name in own:
        Path("out", name).write_text("mine")
    for traits, expected in [
        ("a", sorted([*ONE, MANIFEST])),
        ("a b c", many("a", "b", "c")),
        ("a flat", many("a")),
        ("a", sorted([*ONE, MANIFEST])),
    ]:
        result = run("--out out --overwrite", *(f"--linear={name}" for name in traits.split()))
        assert result.exit_code == ("flat" in traits), result.output
        assert files() == sorted(expected + own)
        assert listed() == expected
        if not has_manifest:  # as the first release left a folder
            Path("out", MANIFEST).unlink()
    assert [path.name for path in Path("out").iterdir() if path.is_dir()].count("c") == 0


def test_inputs_in_the_folder_are_never_replaced():
    shutil.copy("p.csv", "selected.csv")
    for more in [], ["--overwrite"]:
        command = FIT.replace("p.csv", "selected.csv").split()
        result = CliRunner().invoke(main, [*command, "--linear=a", "--out", ".", *more])
        assert result.exit_code == 0, result.output
        assert "bigpen-selected.csv" in result.stderr
        assert Path("selected.csv").read_bytes() == Path("p.csv").read_bytes()
        assert len(pd.read_csv("bigpen-selected.csv")) == len(bp.load("fit.zarr").selected())


def test_only_the_same_command_with_its_checkpoint_goes_on_unasked():
    words = "--linear a --linear b --checkpoint saved --out out"
    assert run(words).exit_code == 0
    assert run(words, "--memory", "1GB").exit_code == 0
    assert "exists already" in run(words.replace(" b ", " c ")).output
    shutil.rmtree("saved")
    assert "exists already" in run(words).output
    assert files() == many("a", "b")


def test_a_checkpoint_of_several_traits_and_settings_is_found():
    Path("saved/a/setting").mkdir(parents=True)
    assert not has_progress("saved")
    Path("saved/a/setting/checkpoint.npz").touch()
    assert has_progress("saved")


def test_long_names_get_folders_that_tell_them_apart():
    names = [LONG, LONG + "2"]
    assert run("--out out --checkpoint saved", *(f"--linear={n}" for n in names)).exit_code == 0
    for name in names:
        assert folder_name(name).startswith(LONG[:20])
        assert bp.load(f"out/{folder_name(name)}/fit.zarr").dataset.attrs["outcome"]["y"] == name


@pytest.mark.parametrize(
    ("obstacle", "words", "message"),
    [
        ("out/b", "", "out/b is not a folder"),
        ("out/a/report.html/x", "--overwrite", "report.html is a folder"),
        ("out/a/fit.zarr/x", "--overwrite", "never overwritten"),
        (f"out/{MANIFEST}", "--overwrite", "is damaged"),
        ("saved", "--checkpoint saved/here", "Cannot write saved/here"),
    ],
)
def test_what_cannot_be_written_is_refused_before_the_fit(obstacle, words, message, monkeypatch):
    monkeypatch.delattr("bigpen.models.regression.fit.fit_traits")
    Path(obstacle).parent.mkdir(parents=True, exist_ok=True)
    Path(obstacle).write_text("mine")
    result = run(f"--linear a --linear b --out out {words}")
    assert (result.exit_code, Path(obstacle).read_text()) == (2, "mine")
    assert message in result.output


@pytest.mark.parametrize("name", ["../p.csv", "/p.csv", ".", "a"])
def test_a_manifest_names_only_files_in_its_folder(name):
    Path("out").mkdir()
    fields = {"version": 1, "files": [name], "command": "", "finished": True}
    Path("out", MANIFEST).write_text(json.dumps(fields))
    assert "is damaged" in run("--linear a --out out --overwrite").output


def test_a_report_that_fails_does_not_cost_the_fit(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("bigpen.report.html.render_report", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run("--linear a --out out")
    assert len(bp.load("out/fit.zarr").selected())
    assert run("--linear a --out out").exit_code == 0
    assert files() == listed()


class Stopper:
    """Calls `stop` before the change to a disk that has a given number."""

    armed = None
    CHANGES = ("os.rename", "os.mkdir", "os.rmdir", "os.remove")

    def __init__(self, step, stop):
        self.left, self.stop = step, stop

    def __enter__(self):
        Stopper.armed = self
        return self

    def __exit__(self, *_):
        Stopper.armed = None

    @staticmethod
    def hear(event, arguments):
        if (self := Stopper.armed) is None:
            return
        if event in self.CHANGES or (event == "open" and arguments[2] & os.O_CREAT):
            if ".zarr/" in str(arguments[0]) or not os.path.isabs(arguments[0]):  # noqa: PTH117
                return  # within a store or a folder that is deleted, all steps are alike
            self.left -= 1
            if self.left < 0:
                Stopper.armed = None
                self.stop()


@pytest.fixture(scope="module")
def stopping():
    sys.addaudithook(Stopper.hear)
    return Stopper


def tiny_run(value, build, score_name):
    """Two traits whose every file says which run it is from."""
    text = str(value).encode()

    def store(file):
        (file / "zarr.json").write(b'{"attributes": {"bigpen_kind": "result"}, "run": %s}' % text)

    names = ["a/score.txt", f"t{value}/score.txt", "report.html"]
    return [("a/fit.zarr", store), *((name, lambda file: file.write(text)) for name in names)]


def runs_in(folder):
    shown = [path for path in Path(folder).rglob("*") if ".partial" not in str(path)]
    texts = [path.read_text() for path in shown if path.is_file() and path.name != MANIFEST]
    return {text.strip("}")[-1] for text in texts}


def test_a_kill_at_every_step_leaves_one_run_and_the_same_command_ends_it(stopping, monkeypatch):
    """What a kill would leave is copied before each change, since nothing runs after a kill."""
    monkeypatch.setattr("bigpen.cli.results_folder._files_of", tiny_run)
    ResultsFolder(Location.of("before"), False, command="first").write(1)
    seen = set()
    for step in range(1000):
        shutil.copytree("before", "live")
        with stopping(step, lambda: shutil.copytree("live", "out")):
            ResultsFolder(Location.of("live"), True, command="second").write(2)
        if not Path("out").exists():
            break
        assert len(runs_in("out")) <= 1
        is_finished = json.loads(Path("out", MANIFEST).read_text())["finished"]
        if is_finished:
            assert [name for name in files() if ".partial" not in name] == listed()
        seen.add((*runs_in("out"), is_finished))
        needs_leave = runs_in("out") == {"1"} and is_finished
        ResultsFolder(Location.of("out"), needs_leave, command="second", resumes=True).write(2)
        assert (files(), runs_in("out")) == (files("live"), {"2"})
        assert not Path("out/t1").exists()
        shutil.rmtree("live")
        shutil.rmtree("out")
    assert seen == {("1", True), ("1", False), (False,), ("2", False), ("2", True)}


def test_an_interrupt_at_every_step_leaves_the_old_run_or_the_new(stopping, monkeypatch):
    monkeypatch.setattr("bigpen.cli.results_folder._files_of", tiny_run)
    ResultsFolder(Location.of("out"), False).write(1)

    def interrupt():
        raise KeyboardInterrupt

    for step in range(1000):
        with stopping(step, interrupt), pytest.raises(KeyboardInterrupt):
            ResultsFolder(Location.of("out"), True).write(2)
        assert [name for name in files() if ".partial" not in name] == listed()
        if runs_in("out") != {"1"}:
            break
    assert step > 15
    assert runs_in("out") == {"2"}


@pytest.mark.skipif(sys.platform == "win32", reason="SIGTERM cannot be caught there")
def test_sigterm_at_many_points_leaves_nothing_partial_and_the_job_resumes(stopping):
    words, passed_on = "--linear a --linear b --checkpoint saved --out out", []
    earlier = signal.signal(signal.SIGTERM, lambda *_: passed_on.append(1))
    try:
        with stopping(10**6, None) as counter:
            run(words)
        expected = {name: Path("out", name).read_bytes() for name in files() if ".csv" in name}
        steps = np.linspace(0, 10**6 - counter.left - 1, 7).astype(int)
        for step in steps:
            shutil.rmtree("out")
            shutil.rmtree("saved")
            with stopping(step, lambda: os.kill(os.getpid(), signal.SIGTERM)):
                assert run(words).exit_code == 128 + signal.SIGTERM
            assert not list(Path().glob("out/**/.partial*"))
            assert run(words).exit_code == 0
            assert files() == many("a", "b")
            assert not list(Path().rglob(".partial*"))
            assert expected == {name: Path("out", name).read_bytes() for name in expected}
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert len(passed_on) == len(steps)
