"""Name by the last part: forms put their groups and sections before a question's name."""

import re
from collections.abc import Sequence

from fplife.schemas.names import name_key, words

_SEPARATORS = re.compile(r"(?<=\S)/(?=\S)|(?<=[a-zA-Z]{2})\.(?=[@a-zA-Z])| [-/] |: |___| \(choice=")
# These say only how the part before them is written.
_WRAPPERS = {"value", "reference", "text", "display", "coding"}
# What is under these is about someone or something else.
_OTHERS = {
    "partner", "husband", "spouse", "child", "baby", "previous", "prior", "last", "next", "provider", "staff",
    "performer", "meta", "info", "removal", "birth",
}  # fmt: skip
_FORM_MARKS = {
    "_id",
    "_uuid",
    "_submission_time",
    "formid",
    "submissiondate",
    "meta/instanceid",
    "resourcetype",
}
_FORMS_OWN = {"start", "end", "today", "id", "number", "formid"}


# A method under one of these was not given that day.
_NOT_GIVEN = re.compile(
    r"\b(counsel|referr|prefer|wanted|known|heard|ever\b|past\b|former|previous|prior\b|last\b|stock|balance"
    r"|remov|retrait|retir|discontinu|stopped)"
)


def says_not_given(group: str) -> bool:
    return bool(_NOT_GIVEN.search(" ".join(words(group))))


def last_part(header: str) -> str:
    """Empty where it has only one, or is about someone else."""
    parts = [part for part in _SEPARATORS.split(header) if name_key(part)]
    if len(parts) < 2 or not _OTHERS.isdisjoint(words(" ".join(parts[:-1]))):
        return ""
    while len(parts) > 1 and name_key(parts[-1]) in _WRAPPERS:
        parts.pop()
    last = parts[-1].removesuffix(")") if "(choice=" in header else parts[-1]
    # The "ID" of a facility or a visit is not hers.
    return f"{parts[-2]} {last}" if name_key(last) == "id" and len(parts) > 1 else last


def without_a_forms_own(headers: Sequence[str]) -> list[str]:
    """When a form was opened, and its own number, are never the visit or the client."""
    is_form = not _FORM_MARKS.isdisjoint(header.lower() for header in headers)
    return [h for h in headers if not (is_form and (h.startswith("_") or h.lower() in _FORMS_OWN))]
