"""No module imports itself by way of others, be it inside a function or only for its types."""

import ast
from pathlib import Path

import networkx as nx

ROOT = Path(__file__).parents[1]


def imported_modules(source, modules):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in modules else node.module


def test_imports_form_no_circle():
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / "bigpen").rglob("*.py")
    }
    del files["bigpen"]  # it lists the public names of every layer, and holds the version
    graph = nx.DiGraph(
        (module, other)
        for module, file in files.items()
        for other in imported_modules(file.read_text(), files)
    )
    assert graph.has_edge("bigpen.models.results.base", "bigpen.report.html")  # a lazy one
    circles = [own for own in nx.strongly_connected_components(graph) if len(own) > 1]
    assert circles == []
