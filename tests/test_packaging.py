import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

ROOT = Path(__file__).resolve().parents[1]


def test_every_folder_of_source_reaches_the_wheel(monkeypatch):
    """One that does not still imports in an editable install, so nothing else would notice."""
    given = {}
    monkeypatch.chdir(ROOT)
    monkeypatch.setitem(sys.modules, "setuptools", SimpleNamespace(setup=given.update))
    runpy.run_path("setup.py")
    found = {
        ".".join(["fplife", *path.parent.relative_to(ROOT).parts]).replace("fplife.fplife", "fplife")
        for folder in ("flows", "schemas", "transforms", "warehouse", "fplife/cli")
        for path in (ROOT / folder).rglob("*")
        if path.suffix in (".py", ".sql", ".html", ".css", ".js")
    }
    assert found | {"fplife"} == set(given["packages"])
