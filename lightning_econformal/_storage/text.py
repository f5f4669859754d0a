"""Read a text file that a person wrote, however their editor saved it."""

import codecs
import json
import re
import unicodedata
from typing import IO, Any

from lightning_econformal._core.errors import InputError
from lightning_econformal._storage.files import PathLike, read_limited

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OPENING_BYTES = 4096
_PLAIN_MARKS = str.maketrans(
    "\u2018\u2019\u201c\u201d\u2013\u2212", "''\"\"--", "\u200b\u2060\ufeff"
)


_INVISIBLE = "\u200b\u2060\ufeff"
_QUOTED_OR_SPACES = re.compile(
    rf"""(?<!\w)(?:"[^"\n]*"|'[^'\n]*')|[ \u00a0\u2000-\u200a\u202f\u3000{_INVISIBLE}]+"""
)


def read_text(path: PathLike, limit: int) -> str:
    return decode_text(read_limited(path, limit), path)


def read_json(path: PathLike, limit: int) -> Any:
    text = read_text(path, limit)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is truncated, or is not JSON ({error}).") from error


def _unicode_encoding(opening: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if opening.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in opening:  # UTF-16 with no byte-order mark
        return "utf-16-be" if opening[::2].count(0) > opening[1::2].count(0) else "utf-16-le"
    return encoding


def encoding_of(stream: IO[bytes]) -> str:
    """Return the encoding that `decode_text` would use. This may read the stream to its end."""
    block = stream.read(_OPENING_BYTES)
    if (encoding := _unicode_encoding(block)) != "utf-8-sig":
        return encoding
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        while block:
            decoder.decode(block)
            block = stream.read(2**16)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return "cp1252"
    return encoding


def decode_text(content: bytes, source: object) -> str:
    """Return text with plain line ends. What is not Unicode is read as Excel's Windows-1252."""
    encoding = _unicode_encoding(content[:_OPENING_BYTES])
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise InputError(f"{source} is damaged, or is not text.") from error
        text = content.decode("cp1252", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def with_plain_marks(text: str) -> str:
    """Undo what a word processor or a web page does to spaces, quotes and minus signs."""
    return unicodedata.normalize("NFKC", text).translate(_PLAIN_MARKS)


def with_plain_spaces(yaml: str) -> str:
    """Turn unusual spaces into plain ones where YAML gives them a meaning, not inside values."""

    def plain(found: re.Match[str]) -> str:
        run = found[0]
        if run[0] in "'\"":
            return run
        before = yaml[found.start() - 1] if found.start() else "\n"
        after = yaml[found.end() : found.end() + 1] or "\n"
        is_layout = before in "\n:-,[{" or after in "\n:#,]}"
        return "".join(" " for char in run if char not in _INVISIBLE) if is_layout else run

    return _QUOTED_OR_SPACES.sub(plain, yaml)
