"""The demo's synthetic files."""

from pathlib import Path

from fplife.schemas.errors import InputError
from fplife.transforms.synthetic.register import synthetic_register
from fplife.transforms.synthetic.survey import synthetic_survey

_SURVEY_STUDY = """\
# A synthetic survey in the DHS layout. No real person is in it.
name = "demo-survey"
description = "Synthetic data, about no real person."

[source]
path = "synthetic-survey.csv"

[analysis]
by = ["residence", "age_group"]
method_groups = { iud_or_implant = ["iud", "implant"] }
multistate = { clock = "first_use" }
"""


_CLINIC_STUDY = """\
# A synthetic clinic register. No real person is in it.
name = "demo-clinics"
description = "Synthetic data, about no real person or clinic."

[source]
path = "synthetic-register.csv"

[analysis]
by = ["facility", "age_group"]
scopes = ["method", "any_method"]

[[alerts]]
method = "injectable"
month = 12
above = 0.45
"""


def write_demo(folder: Path) -> list[Path]:
    """Write the data and a study file for each, and return the study files."""
    files = {
        "synthetic-survey.csv": synthetic_survey().write_csv(quote_style="non_numeric"),
        "survey.toml": _SURVEY_STUDY,
        "synthetic-register.csv": synthetic_register().visits.write_csv(),
        "clinics.toml": _CLINIC_STUDY,
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"{folder}: {error.strerror}. Name a folder that you can write to with --warehouse."
        ) from None
    return [folder / name for name in files if name.endswith(".toml")]
