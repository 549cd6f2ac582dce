"""Settings that may mend a finding, as a study file writes them."""

import json
import re
from collections.abc import Mapping
from typing import Any

from fplife.schemas.study import Source, Study


def quoted(value: Any) -> str:
    # JSON's escapes are all TOML's too, but it leaves DEL bare.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def section_of(key: str) -> str:
    return "source" if key in Source.model_fields else "analysis"


def setting_lines(key: str, value: Any) -> list[str]:
    if not isinstance(value, Mapping):
        return [f"{key} = {quoted(value)}"]
    return [
        line
        for name, inner in value.items()
        for line in setting_lines(f"{key}.{name if re.fullmatch(r'[a-z_]+', name) else quoted(name)}", inner)
    ]


def in_a_study_file(remedy: Mapping[str, Any]) -> str:
    return ", and ".join(
        f"{' and '.join(setting_lines(key, value))} under [{section_of(key)}]"
        for key, value in remedy.items()
    )


def added_to(study: Study, remedy: Mapping[str, Any]) -> dict[str, Any]:
    """The remedy as options that keep the study's other columns, codes and the like."""

    def merged(given: Any, added: Any) -> Any:
        if isinstance(given, Mapping) and isinstance(added, Mapping):
            return {**given, **{name: merged(given.get(name), inner) for name, inner in added.items()}}
        return added

    return {
        key: merged(getattr(getattr(study, section_of(key)), key), value) for key, value in remedy.items()
    }
