"""Run the code blocks of a page of the manual, and collect what they show.

The blocks of a page share one namespace and one empty folder. All run in this process, since each
new one would spend seconds on importing bigpen and loading its kernels.
"""

import ast
import io
import logging
import re
import runpy
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from unittest.mock import patch

import matplotlib.pyplot as plt
import pandas as pd

import bigpen as bp
from bigpen.cli import main

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(
    r"^(?:<!-- (?P<mark>(?:needs|tested)[^\n]*) -->\n)?```(?P<language>\w*)\n(?P<code>.*?)^```$"
    r"|^<!-- check: (?P<check>[^\n]*) -->$",
    re.MULTILINE | re.DOTALL,
)
# What is left of a fence or a check that is out of place, and code that is only indented.
_STRAY = re.compile(r"^(.*```|.*~~~| *<!-- check|.*<pre\b|\n(?:    |\t) *\S).*", re.MULTILINE)
NOT_RUN = "needs a GPU", "needs a batch system", "needs your own files"
# tests/test_manual.py runs these, and skips a page whose program is not installed.
TESTED = {"tested with R": "Rscript", "tested with plink2": "plink2", "tested with make": "make"}
_DOTS_PER_INCH = 130


class PageError(Exception):
    """A block failed, or would never be run."""


@dataclass
class Output:
    text: str = ""
    table: pd.DataFrame | None = None
    figures: list[tuple[str, bytes]] = field(default_factory=list)  # a description, and the PNG
    reports: dict[str, bytes] = field(default_factory=dict)


def blocks_of(markdown: str) -> list[re.Match[str]]:
    """The blocks and checks of a page. It is an error if nothing would run one of them."""
    if stray := _STRAY.search(BLOCK.sub("", markdown)):
        raise PageError(f"This would not be run. Start it on a plain line of its own: {stray[0]}")
    blocks = list(BLOCK.finditer(markdown))
    for block in blocks:
        if block["mark"] and block["mark"] not in (*NOT_RUN, *TESTED):
            raise PageError(f"{block['mark']!r} is none of the marks {[*NOT_RUN, *TESTED]}.")
        if not block["mark"] and block["language"] not in ("python", "sh", "math", None):
            raise PageError(f"Nothing runs this block, and it has no mark:\n{block[0]}")
    return blocks


class Session:
    """The state that the blocks of one page share. `new_session` makes it."""

    def __init__(self) -> None:
        self._names: dict[str, object] = {}

    def run(self, block: re.Match[str]) -> Output:
        earlier, printed = set(Path().rglob("*.html")), io.StringIO()
        try:
            with redirect_stdout(printed), redirect_stderr(printed):
                value = self._evaluate(block)
        except (Exception, SystemExit) as error:
            raise PageError(f"{block[0]}\n{printed.getvalue()}\nfailed: {error!r}") from error
        output = Output(printed.getvalue().replace(f"{Path.cwd()}/", ""))
        if isinstance(value, pd.DataFrame | pd.Series):
            output.table = pd.DataFrame(value)
        output.figures = list(_take_figures())
        new = sorted(set(Path().rglob("*.html")) - earlier)
        output.reports = {path.as_posix(): path.read_bytes() for path in new}
        return Output() if block["check"] else output  # a check is not shown, nor are its warnings

    def _evaluate(self, block: re.Match[str]) -> object:
        """As in a notebook, the value of Python code is that of its last line."""
        if block["check"]:
            if not eval(block["check"], self._names):
                raise PageError("The results no longer bear out the text.")
        elif block["language"] == "python":
            tree = ast.parse(block["code"])
            last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
            exec(compile(tree, "<block>", "exec"), self._names)
            if isinstance(last, ast.Expr):
                return eval(compile(ast.Expression(last.value), "<block>", "eval"), self._names)
        elif block["language"] == "r":
            print(_program("Rscript", "-", given=block["code"]), end="")
        else:
            for line in block["code"].replace("\\\n", "").splitlines():
                _run_command(line)
        return None


@contextmanager
def new_session() -> Iterator[Session]:
    """An empty folder to work in, which sees ``examples/`` as a clone does."""
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as folder, chdir(folder), warnings.catch_warnings():
        Path("examples").symlink_to(ROOT / "examples")
        warnings.simplefilter("ignore", DeprecationWarning)  # as for users
        warnings.simplefilter("always", bp.DataWarning)
        warnings.simplefilter("error", bp.ConvergenceWarning)
        warnings.showwarning = lambda message, kind, *_: print(f"{kind.__name__}: {message}")
        logging.disable(logging.WARNING)  # lines of progress depend on the machine's speed
        try:
            yield Session()
        finally:
            logging.disable(logging.NOTSET)


def _run_command(line: str) -> None:
    if not line.startswith(("bigpen ", "python ")):
        print(_program("sh", "-c", line), end="")
        return
    # The shell takes out the quotes and expands the patterns, as it will for the reader.
    program, *words = _program("sh", "-c", rf"printf '%s\0' {line}").split("\0")[:-1]
    if program == "python":
        with patch.object(sys, "argv", words):
            runpy.run_path(words[0], run_name="__main__")
    elif status := main(words, "bigpen", standalone_mode=False):
        raise PageError(f"The command ended with status {status}.")


def _program(*words: str, given: str = "") -> str:
    done = subprocess.run(words, input=given, capture_output=True, text=True)
    if done.returncode:
        raise PageError(done.stdout + done.stderr)
    return done.stdout


def _take_figures() -> Iterator[tuple[str, bytes]]:
    for number in plt.get_fignums():
        figure, png = plt.figure(number), io.BytesIO()
        figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
        axes = [(ax.get_ylabel(), ax.get_xlabel()) for ax in figure.axes]
        description = "; ".join(" against ".join(filter(None, labels)) for labels in axes)
        plt.close(figure)
        yield description.strip("; ") or "The plot that this code draws", png.getvalue()
