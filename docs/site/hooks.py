"""MkDocs hooks: put each block's output below it, and turn formulas into MathML."""

import html
import re
import time
from collections.abc import Callable
from pathlib import PurePosixPath

from blocks import NOT_RUN, Output, PageError, blocks_of, new_session
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

log = get_plugin_logger("blocks")


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    source, started = PurePosixPath(page.file.src_uri), time.process_time()

    def publish(name: str, content: bytes) -> str:
        """Add a file to the site, and return its address from this page."""
        address = f"{source.stem}-output/{name}"
        files.append(File.generated(config, str(source.parent / address), content=content))
        return address

    parts, end = [], 0
    try:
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
    except PageError as error:
        raise PluginError(f"{source}: {error}") from error
    if parts:
        log.info(f"{source} took {time.process_time() - started:.1f} s of processor time")
    return "".join([*parts, markdown[end:]])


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
