"""JSON text to values. An object is a tuple of pairs, so that a repeated key is not lost; numbers stay text."""

import json
import re
from collections.abc import Iterator
from typing import Any

from fplife.schemas.errors import InputError
from fplife.warehouse.readers.decoding import TextFile

Object = tuple[tuple[str, Any], ...]

_DECODER = json.JSONDecoder(
    object_pairs_hook=tuple, parse_int=str, parse_float=str, parse_constant=lambda _: None, strict=False
)
_NOT_BLANK = re.compile(r"[^\s\ufeff]")


def json_values(text: TextFile) -> Iterator[Any]:
    """The file's top-level values. JSON lines are read a block at a time, anything else whole."""
    blocks, lines_above = text.blocks(), 0
    by_line: bool | None = None
    for block in blocks:
        if by_line is None and block.strip():
            first, _, rest = block.lstrip().partition(b"\n")
            by_line = bool(rest) and _is_whole(first.decode())
            if not by_line:
                yield from _values(b"".join([block, *blocks]).decode(), text.name, lines_above)
                return
        for line in block.decode().removesuffix("\n").split("\n"):
            yield from _values(line, text.name, lines_above)
            lines_above += 1


def _is_whole(line: str) -> bool:
    try:
        _DECODER.decode(line)
    except json.JSONDecodeError:
        return False
    return True


def _values(text: str, name: str, lines_above: int) -> Iterator[Any]:
    end = 0
    while start := _NOT_BLANK.search(text, end):
        try:
            value, end = _DECODER.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            raise InputError(
                f"{name}, line {lines_above + error.lineno}, character {error.colno}: this is not valid JSON, "
                "or the file is cut short. Correct it there, or export or download the file again."
            ) from None
        yield value
