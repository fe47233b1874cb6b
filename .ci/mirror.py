"""Link the sources into one `gridarbor` folder, the shape that mypy and import-linter need.

Usage: mirror.py FOLDER
"""

import shutil
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def sources():
    """Each file of the package: where it is in the checkout, and where it gets installed."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    for package, folder in project["tool"]["setuptools"]["package-dir"].items():
        for path in sorted((ROOT / folder).rglob("*")):
            inner = path.relative_to(ROOT / folder)
            if path.is_file() and not any(p[0] == "." or p == "__pycache__" for p in inner.parts):
                yield path, Path(*package.split(".")) / inner


if __name__ == "__main__":
    target = Path(sys.argv[1])
    shutil.rmtree(target / "gridarbor", ignore_errors=True)
    for path, installed in sources():
        (target / installed).parent.mkdir(parents=True, exist_ok=True)
        (target / installed).symlink_to(path)
