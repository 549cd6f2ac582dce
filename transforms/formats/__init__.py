"""The registry of formats. A new format is one module, and one line here."""

from fplife.transforms.formats import dhs, episodes, visits
from fplife.transforms.formats.spec import Format

FORMATS: dict[str, Format] = {
    each.name: each
    for each in (
        dhs.FORMAT,
        visits.FORMAT,
        episodes.FORMAT,
    )
}  # fmt: skip
