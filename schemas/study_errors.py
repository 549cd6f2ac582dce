"""Validation of a study, with pydantic's findings put in plain words."""

import re
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from fplife.schemas.errors import InputError, suggest
from fplife.schemas.study import AT_THE_TOP, Settings, Source, Study

_HOMES: dict[str, type[BaseModel]] = {
    "at the top, above [source]": Study,
    "under [source]": Source,
    "under [analysis]": Settings,
}


def validate_study(document: Mapping[str, Any], place: str) -> Study:
    try:
        return Study.model_validate(document)
    except ValidationError as error:
        # A union reports once for each member; the deepest report is the one that the user meant.
        problems = error.errors()
        same_key = [problem for problem in problems if problem["loc"][:2] == problems[0]["loc"][:2]]
        problem = max(same_key, key=lambda problem: len(problem["loc"]))
        raise InputError(f"{place}: {_explain(problem)}") from None


def _model_within(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_within, get_args(annotation))), None)


def _explain(problem: Any) -> str:
    model: type[BaseModel] = Study
    path, meaning = [], ""
    for part in problem["loc"]:
        if part in model.model_fields:
            path.append(part)
            meaning = model.model_fields[part].description or ""
            model = _model_within(model.model_fields[part].annotation) or model
    name = ".".join(path[1:] if path[1:] and path[1] in AT_THE_TOP else path)
    if problem["type"] == "extra_forbidden":
        return _unknown_key(str(problem["loc"][-1]), model, name)
    if problem["type"] == "literal_error":
        choices = re.findall(r"'([^']+)'", problem["ctx"]["expected"])
        return f'{name} cannot be "{problem["input"]}". {suggest(str(problem["input"]), choices)}'
    if problem["type"] == "value_error":
        return f"in {name}, {problem['ctx']['error']}"
    if problem["type"] == "missing":
        return f"{name} is missing. Add it."
    if problem["type"] == "model_type":
        keys = ", ".join(model.model_fields)
        return f"{name} is not usable: it should be a table with keys from: {keys}. {meaning}".rstrip()
    wanted = problem["msg"].replace("Input should", "it should").replace("dictionary", "table of keys")
    return f"{name} is not usable: {wanted[0].lower()}{wanted[1:]}. Correct its value. {meaning}".rstrip()


def _unknown_key(key: str, model: type[BaseModel], section: str) -> str:
    unknown = f'"{key}" is not a setting' + (f" of [{section}]." if section else ".")
    for home, other in _HOMES.items():
        if key in other.model_fields:
            return f"{unknown} Move it {home}."
    if key.lower().startswith("compar"):
        return f"{unknown} Groups in `by` are always compared; `references` says with which."
    if not get_close_matches(key.lower(), model.model_fields):
        for home, other in _HOMES.items():
            if nearest := get_close_matches(key.lower(), other.model_fields, n=1, cutoff=0.75):
                return f'{unknown} Did you mean "{nearest[0]}", {home}?'
    return f"{unknown} {suggest(key, model.model_fields)}"
