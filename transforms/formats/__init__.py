"""Records to histories. Each module or package here that defines a `FORMAT` is a format."""

from importlib import import_module
from pkgutil import iter_modules

from fplife.transforms.formats.spec import Format

_MODULES = [import_module(f"{__name__}.{each.name}") for each in iter_modules(__path__)]
_FOUND: list[Format] = [module.FORMAT for module in _MODULES if hasattr(module, "FORMAT")]
FORMATS = {each.name: each for each in sorted(_FOUND, key=lambda each: each.rank)}
