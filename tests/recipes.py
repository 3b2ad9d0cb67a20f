"""Following a recipe of docs/extending.md, as it is printed."""

import importlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def add_file(section, folder, patch):
    """Put the section's file in its package, and return the line that it gives for the table."""
    text = (ROOT / "docs/extending.md").read_text().split(f"\n## {section}\n")[1].split("\n## ")[0]
    path, code = re.search(r"`(bigpen/\S+)\.py`[^`]*```python\n(.*?)```", text, re.DOTALL).groups()
    package, _, name = path.replace("/", ".").rpartition(".")
    (folder / f"{name}.py").write_text(code)
    home = importlib.import_module(package)
    patch.setattr(home, "__path__", [*home.__path__, str(folder)])
    return re.search(r"Its line in `\w+`, in `\S+`, is\s`(.*?)`", text)[1]
