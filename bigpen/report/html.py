"""Laying out a page as HTML. Every value is escaped, and pictures are embedded."""

import base64
import io
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined

from bigpen.report.page import Page, Plot
from bigpen.report.record import column_table, flow_rows

_TEMPLATES = Environment(
    loader=PackageLoader("bigpen.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_REPORT_ROWS = 1000
_NOTEBOOK_ROWS = 10
_CELL_LENGTH = 120
_DOTS_PER_INCH = 160
# The lines of a summary that a report gives after its findings.
_ROUTINE = "Input", "Levels", "Missing", "Sample flow", "Path", "Solver", "Storage", "Reads"


def render_report(page: Page, dataset: xr.Dataset) -> str:
    pictures = [(plot, _picture(plot, dataset)) for plot in page.plots.values()]
    decisions = dataset.attrs.get("decisions", {})
    return _TEMPLATES.get_template("report.html").render(
        page=page,
        results={name: line for name, line in page.summary.items() if name not in _ROUTINE},
        routine={name: line for name, line in page.summary.items() if name in _ROUTINE},
        findings=[pair for pair in pictures if not pair[0].is_diagnostic],
        diagnostics=[pair for pair in pictures if pair[0].is_diagnostic],
        tables=[(table, _cells(table.frame, _REPORT_ROWS)) for table in page.tables.values()],
        flow=flow_rows(decisions),
        columns=_cells(column_table(decisions), _REPORT_ROWS),
        settings={k: _text(v) for k, v in dataset.attrs["settings"].items() if v is not None},
        versions=dataset.attrs["versions"],
    )


def render_summary(page: Page) -> str:
    """The summary and the head of the first table, for a notebook."""
    table = next(iter(page.tables.values()))
    cells = _cells(table.frame, _NOTEBOOK_ROWS)
    return _TEMPLATES.get_template("summary.html").render(page=page, table=table, cells=cells)


def _picture(plot: Plot, dataset: xr.Dataset) -> str:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(plot.size, dpi=_DOTS_PER_INCH, layout="constrained")
    buffer = io.BytesIO()
    plot.draw(dataset, figure.subplots())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables show what the font cannot
        # savefig would draw the figure twice, the first time only to lay it out.
        FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


def _cells(frame: pd.DataFrame, limit: int) -> dict[str, object]:
    genes_first = np.argsort(frame.columns != "gene", kind="stable")
    shown = frame.iloc[:limit, genes_first]
    shown = shown.reset_index(drop=frame.index.name is None, allow_duplicates=True)
    return {
        "header": [str(name) for name in shown.columns],
        "is_number": [dtype.kind in "iuf" for dtype in shown.dtypes],
        "rows": [[_text(cell) for cell in row] for row in shown.itertuples(index=False)],
        "total": len(frame),
    }


def _text(value: object) -> str:
    if isinstance(value, float | np.floating):
        value = float(value)
        if np.isnan(value):
            return ""
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.4g}"
    text = "" if value is None else str(value)
    return text if len(text) <= _CELL_LENGTH else text[: _CELL_LENGTH - 1] + "…"
