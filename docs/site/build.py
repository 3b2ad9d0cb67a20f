"""Build the manual: run each page's code, and have Zensical make a site of the pages.

Zensical has no hooks. So it reads a copy of the pages, in which each block is followed by its
output, and formulas have become MathML.
"""

import argparse
import html
import logging
import re
import shutil
import sys
import time
from collections.abc import Callable
from logging.handlers import BufferingHandler
from pathlib import Path

from latex2mathml.converter import convert
from zensical.main import cli

from docs.site.blocks import NOT_RUN, ROOT, Output, PageError, blocks_of, new_session

DOCS = ROOT / "docs"
COPY = ROOT / "build/pages"  # the docs_dir of mkdocs.yml


def main() -> None:
    parser = argparse.ArgumentParser("python -m docs.site.build", description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="run only these pages again")
    pages = [page.resolve() for page in parser.parse_args().pages]
    if not pages:
        shutil.rmtree(COPY, ignore_errors=True)
    not_copied = shutil.ignore_patterns("*.md", "*.py", "__pycache__")
    shutil.copytree(DOCS, COPY, ignore=not_copied, dirs_exist_ok=True)
    for page in pages or sorted(DOCS.rglob("*.md")):
        name, started = page.relative_to(DOCS), time.process_time()
        try:
            _write_with_outputs(page.read_text(encoding="utf-8"), COPY / name)
        except PageError as error:
            sys.exit(f"{name}: {error}")
        print(f"{name} took {time.process_time() - started:.1f} s of processor time", flush=True)
    _make_site()


def _write_with_outputs(markdown: str, target: Path) -> None:
    def publish(name: str, content: bytes) -> str:
        """Add a file to the site, and return its address from this page."""
        address = f"{target.stem}-output/{name}"
        (target.parent / address).parent.mkdir(parents=True, exist_ok=True)
        (target.parent / address).write_bytes(content)
        return address

    parts, end = [], 0
    with new_session() as session:
        for number, block in enumerate(blocks_of(markdown)):
            parts.append(markdown[end : block.start()])
            end = block.end()
            if block["language"] == "math":
                parts.append(_formulas(block["code"]))
            elif block["mark"]:
                parts.append(_marked(block))
            else:
                parts += [block[0], _shown(session.run(block), number, publish)]
    target.write_text("".join([*parts, markdown[end:]]), encoding="utf-8")


def _make_site() -> None:
    """Zensical fails on a broken link, but not on what is logged about a faulty docstring."""
    logged = BufferingHandler(capacity=sys.maxsize)
    logged.setLevel(logging.WARNING)
    logging.getLogger().addHandler(logged)
    # Its cache does not notice a change to a docstring.
    cli(["build", "--clean", "--config-file", str(ROOT / "mkdocs.yml")], standalone_mode=False)
    if logged.buffer:
        sys.exit("\n".join(record.getMessage() for record in logged.buffer))


def _formulas(latex: str) -> str:
    return f'<div class="formula">{convert(latex.strip(), display="block")}</div>'


def _marked(block: re.Match[str]) -> str:
    title = f' title="Not run here: it {block["mark"]}"' if block["mark"] in NOT_RUN else ""
    return f"```{block['language']}{title}\n{block['code']}```"


def _shown(output: Output, number: int, publish: Callable[[str, bytes], str]) -> str:
    parts = []
    if output.text.strip():
        parts.append(f'<pre class="output">{html.escape(output.text.rstrip())}</pre>')
    if output.table is not None:
        table = output.table.to_html(border=0, float_format="{:.3g}".format, justify="right")
        # The theme styles only tables without a class.
        table = table.replace(' class="dataframe"', "")
        parts.append(f'<div class="output">{table}</div>')
    for k, (description, png) in enumerate(output.figures):
        parts.append(f"![{description}]({publish(f'plot-{number}-{k}.png', png)})")
    if output.reports:
        links = [f"[`{name}`]({publish(name, page)})" for name, page in output.reports.items()]
        parts.append(f"Open what this wrote: {', '.join(links)}.")
    return "".join(f"\n\n{part}" for part in parts)


if __name__ == "__main__":
    main()
