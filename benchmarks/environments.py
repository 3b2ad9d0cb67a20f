"""An environment for each peer, since their requirements conflict."""

import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
REQUIREMENTS = {
    "adelie": ["adelie", "numpy<2", "bed-reader", "pandas"],
    "skglm": ["skglm"],
    "dask_glm": ["dask-glm"],
    "classo": ["c-lasso", "numpy<2", "pandas", "matplotlib"],
}


def python_for(name: str) -> str:
    """The interpreter that has a peer. It is installed beside the checkout's own on first use."""
    if name not in REQUIREMENTS:
        return sys.executable
    folder = ROOT / f".venv-{name}"
    python = folder / "bin" / "python"
    if not (folder / "ready").exists():
        print(f"Installing {name} in {folder.name}", file=sys.stderr)
        venv.create(folder, with_pip=True, clear=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *REQUIREMENTS[name]], check=True)
        (folder / "ready").touch()
    return str(python)
