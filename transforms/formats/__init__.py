"""The registry of formats. A new format is one module, and one line here."""

from fplife.transforms.formats import calendar, cohorts, counts, dhs, episodes, followup, nsfg, pma, visits
from fplife.transforms.formats.spec import Format

FORMATS: dict[str, Format] = {
    each.name: each
    for each in (
        dhs.FORMAT,
        pma.FORMAT,
        nsfg.FORMAT,
        visits.FORMAT,
        episodes.FORMAT,
        calendar.FORMAT,
        followup.FORMAT,
        counts.FORMAT,
        cohorts.FORMAT,
    )
}
