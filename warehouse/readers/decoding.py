"""From bytes in any encoding to UTF-8 with plain line ends, a block at a time."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from fplife.schemas.errors import InputError

BLOCK_BYTES = 4 << 20
_SAMPLE_BYTES = 1 << 16
_MARKS = (  # UTF-32's mark begins with UTF-16's, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN_PAGES = ("cp1252", "mac_roman", "cp850")
_WESTERN_LETTERS = frozenset("áàâãäçéèêëíîïñóôõöúùûüßÉ’“”–—°º€\xa0")
STRAY_BYTES = "fplife-stray-bytes"


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(STRAY_BYTES, _as_windows_text)


def decode_text(data: bytes, name: str, encoding: str | None = None) -> str:
    """A small file's text, with newlines normalised."""
    stream = io.BytesIO(data)
    return b"".join(_utf8_blocks(stream, name, *_choose_codec(stream, name, encoding))).decode()


class TextFile:
    """A text file of any size, whose encoding is settled once."""

    def __init__(self, path: Path, name: str, encoding: str | None) -> None:
        self.path, self.name = path, name
        with path.open("rb") as stream:
            self._codec = _choose_codec(stream, name, encoding)

    def blocks(self) -> Iterator[bytes]:
        """Whole lines of UTF-8. Only the last block can lack a final newline."""
        with self.path.open("rb") as stream:
            yield from _utf8_blocks(stream, self.name, *self._codec)


def _utf8_blocks(stream: BinaryIO, name: str, codec: str, errors: str) -> Iterator[bytes]:
    stream.seek(0)
    decoder = codecs.getincrementaldecoder(codec)(errors)
    rest, at_start = b"", True
    while True:
        raw = stream.read(BLOCK_BYTES)
        try:
            unchanged = codec == "utf-8" and raw.isascii() and not decoder.getstate()[0]
            block = rest + (raw if unchanged else decoder.decode(raw, final=not raw).encode())
        except UnicodeError:
            raise InputError(
                f"{name}: the text is not valid {codec}, or is cut short. "
                'Save it as UTF-8, or give its code page under [source], like encoding = "cp1252".'
            ) from None
        if at_start:
            block, at_start = block.removeprefix(codecs.BOM_UTF8), False
        # A CR at the very end may be half of a CRLF, so it waits for the next block.
        end = max(block.rfind(b"\n"), block.rfind(b"\r", 0, -1)) + 1 if raw else len(block)
        block, rest = block[:end], block[end:]
        if block := _with_plain_line_ends(block if raw else block.rstrip(b"\x1a")):
            yield block
        if not raw:
            return


def _with_plain_line_ends(block: bytes) -> bytes:
    if b"\0" in block:
        block = block.replace(b"\0", b"")
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return block


def _choose_codec(stream: BinaryIO, name: str, encoding: str | None) -> tuple[str, str]:
    """The codec and its error handler. What the file itself marks outranks the setting."""
    head = stream.read(4096)
    for mark, codec in _MARKS:
        if head.startswith(mark):
            return codec, "strict"
    if head.startswith(codecs.BOM_UTF8):
        return "utf-8", STRAY_BYTES
    if encoding is not None:
        try:
            "a".encode(encoding)
        except (LookupError, ValueError):
            raise InputError(
                f'{name}: encoding = "{encoding}" is not a known encoding. Try "utf-8", "cp1252" or "cp1251".'
            ) from None
        return codecs.lookup(encoding).name, "strict"
    if wide := _unmarked_wide_codec(head):
        return wide, "strict"
    return _guess_code_page(_sample_beyond_utf8(stream), name), STRAY_BYTES


def _unmarked_wide_codec(head: bytes) -> str | None:
    """UTF-16 and UTF-32 show in where the zero bytes of digits and separators fall."""
    zeros = tuple(head[i::4].count(0) > len(head) / 12 for i in range(4))
    return {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))


def _sample_beyond_utf8(stream: BinaryIO) -> bytes:
    """Non-ASCII lines from the first block that is not UTF-8; nothing when all are."""
    stream.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    earlier = b""
    while block := stream.read(BLOCK_BYTES):
        try:
            if not block.isascii() or decoder.getstate()[0]:
                decoder.decode(block)
                earlier = earlier or _accented_lines(block)
        except UnicodeDecodeError:
            return earlier + _accented_lines(block)
    return b""


def _accented_lines(block: bytes) -> bytes:
    return b"\n".join(line for line in block.splitlines() if not line.isascii())[:_SAMPLE_BYTES]


def _guess_code_page(sample: bytes, name: str) -> str:
    as_utf8 = sample.decode("utf-8", "replace")
    invalid = as_utf8.count("\ufffd")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", as_utf8)) >= invalid:
        return "utf-8"
    # Western accents stand alone among ASCII letters; other scripts come in runs. DHS calendars
    # hold runs of E0 to E2, which say nothing.
    runs = [run for run in re.findall(rb"[\x80-\xff]+", sample) if run.strip(b"\xe0\xe1\xe2")]
    if sum(len(run) for run in runs if len(run) > 2) * 2 <= sum(map(len, runs)):
        page = max(
            _WESTERN_PAGES, key=lambda p: sum(c in _WESTERN_LETTERS for c in sample.decode(p, "ignore"))
        )
        # With its stray bytes read as cp1252, UTF-8 also reads files that were pasted together from both.
        return "utf-8" if page == "cp1252" else page

    from charset_normalizer import from_bytes

    if (best := from_bytes(sample).best()) is None:
        raise InputError(
            f"{name}: the text's encoding could not be worked out. "
            'Save it as UTF-8, or give its code page under [source], like encoding = "cp1251".'
        )
    return best.encoding
