"""From a file's bytes to its text."""

import codecs
import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

MAX_BYTES = 50 * 2**20
"""Larger files are refused. Forty years of daily prices take 0.2 MiB."""

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: Path) -> bytes:
    """Read a file, unless it is empty or past the size limit."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"The file is larger than the limit of {MAX_BYTES // 2**20} MiB.")
    if not data.strip():
        raise ValueError("The file is empty.")
    return data


def _likely_encodings(data: bytes, given: str | None) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):  # the file's own word counts for more than an option
            return (encoding,)
    if given:
        return (given,)
    head = data[:1000]
    if head.count(0) > len(head) / 4:
        return ("utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le",)
    return "utf-8", "cp1252", "latin-1"


def _decode_as(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try cp1252 or utf-8.") from None
    except UnicodeError:
        # UTF-8 with a stray byte is still UTF-8, not a code page.
        text = data.decode(encoding, "replace")
        damaged = text.count("\ufffd")
        intact = len(re.findall(r"[^\0-\x7f]", text)) - damaged
        return text if encoding == "utf-8" and intact > 3 * damaged else None


def decode(data: bytes, encoding: str | None = None) -> tuple[str, list[str]]:
    """Return the text with plain line ends, and a note if some letters may be wrong."""
    for candidate in _likely_encodings(data, encoding):
        text = _decode_as(data, candidate)
        if text is None or "\0" in (text := text.replace("\ufeff", "").rstrip("\0\x1a")):
            continue
        sure = "\ufffd" not in text and (encoding or candidate.startswith("utf"))
        notes = [] if sure else [f"Read as {candidate}. If letters look wrong, give --encoding."]
        text = re.sub("\r+\n|\r", "\n", text)
        return re.sub(r"(?m)^```\w*$", "", text), notes  # fences come along when text is pasted
    raise ValueError(f"This is not {encoding or 'readable'} text. Save it as CSV (UTF-8) or xlsx.")


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before any complaint about its content."""
    try:
        yield
    except ValueError as error:
        error.args = (f"{path}: {error}",)
        raise
