import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def test_every_package_is_listed_for_the_wheel():
    """One that is not listed still imports in an editable install, so nothing else would notice."""
    setup = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {
        ".".join(["fplife", *path.parent.relative_to(ROOT).parts])
        for folder in ("flows", "schemas", "transforms", "warehouse")
        for path in (ROOT / folder).rglob("*")
        if path.suffix in (".py", ".sql", ".html", ".css", ".js")
    }
    assert found | {"fplife"} == set(setup["packages"])
