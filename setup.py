"""The folders at the top are installed under `fplife`. The links in fplife/ are only for type checkers."""

from pathlib import Path
from tempfile import TemporaryDirectory

from setuptools import setup

FOLDERS = {f"fplife.{name}": name for name in ("flows", "schemas", "transforms", "warehouse")}
FOLDERS["fplife.cli"] = "fplife/cli"
packages = [
    ".".join([package, *marker.parent.relative_to(folder).parts])
    for package, folder in FOLDERS.items()
    for marker in sorted(Path(folder).rglob("__init__.py"))
]
# A kept build folder would carry removed modules into the wheel.
with TemporaryDirectory() as build:
    setup(
        packages=["fplife", *packages],
        package_dir={"fplife": "fplife"} | FOLDERS,
        options={"build": {"build_base": build}},
    )
