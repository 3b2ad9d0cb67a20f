"""A lint check: only bigpen/engine/blocks/ may ask how a block is stored or where it lives."""

import ast
import re
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "bigpen"
# Readers and the user's input have formats of their own, which are not blocks.
CHECKED = "engine", "families", "solvers", "models", "report", "cli"
QUESTIONS = {
    r"\bdevice\.name\b": "the name of a device",
    r"\bdevice (==|!=|is|is not) (?!None)": "which device it is",
    r"\b_?is_cuda\(|\.on_gpu\b": "whether an array is on a GPU",
    r"\.(is_packed|masked|packs)\b|block\.is_sparse": "a flag of storage",
    r"\b(isinstance|type|issparse|hasattr)\([\w.]*\b(block|device|slab)\b": "the class of a block",
}
# Whether a slab is in memory or in the scratch file is no matter of its storage.
ALLOWED = r"isinstance\(slab, (Spilled|Standardized)\)"


def questions_in(text):
    """The line and the subject of each."""
    found = set()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Attribute | ast.Call | ast.Compare):
            code = re.sub(ALLOWED, "", ast.unparse(node))
            found |= {
                (node.lineno, what) for rule, what in QUESTIONS.items() if re.search(rule, code)
            }
    return sorted(found)


def main():
    complaints = [
        f"{file}:{line}: asks for {what}. Give the block or the device a method instead."
        for folder in CHECKED
        for file in sorted((PACKAGE / folder).rglob("*.py"))
        if PACKAGE / "engine" / "blocks" not in file.parents
        for line, what in questions_in(file.read_text())
    ]
    print("\n".join(complaints) or "Only engine/blocks asks about storage and device.")
    return bool(complaints)


if __name__ == "__main__":
    sys.exit(main())
