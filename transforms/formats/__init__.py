"""The registry of formats. A new format is one module, and one line here."""

from fplife.transforms.formats import cohorts, counts, dhs, episodes, followup, visits
from fplife.transforms.formats.spec import Format

FORMATS: dict[str, Format] = {
    each.name: each
    for each in (
        dhs.FORMAT,
        visits.FORMAT,
        episodes.FORMAT,
        followup.FORMAT,
        counts.FORMAT,
        cohorts.FORMAT,
    )
}  # fmt: skip
