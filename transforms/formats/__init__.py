"""The registry of formats. A new format is one module, and one line here."""

from fplife.transforms.formats import dhs
from fplife.transforms.formats.spec import Format

FORMATS: dict[str, Format] = {
    each.name: each
    for each in (
        dhs.FORMAT,
    )
}  # fmt: skip
