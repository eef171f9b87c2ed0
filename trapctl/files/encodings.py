"""The encodings in which editors and spreadsheets save text."""

import codecs
import locale
import re
from contextlib import suppress

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_WELL_FORMED = re.compile("[^\0-\x7f\udc80-\udcff]")


def decoded(data: bytes) -> str | None:
    """The text in `data`: UTF-8, UTF-16, UTF-32 or a Windows code page. None if it is no text."""
    text = _in_any_encoding(data)
    return None if text is None or "\0" in text else text


def _in_any_encoding(data: bytes) -> str | None:
    if encoding := _marked_encoding(data):
        with suppress(UnicodeDecodeError):
            return data.decode(encoding)
        return None
    data = data.removeprefix(codecs.BOM_UTF8)
    # A code page cannot be told from the bytes. This computer's own is the likeliest.
    for encoding in ("utf-8", locale.getencoding()):
        with suppress(UnicodeDecodeError):
            return data.decode(encoding)
    mixed = data.decode("utf-8", errors="surrogateescape")
    if len(_WELL_FORMED.findall(mixed)) > len(_STRAY_BYTE.findall(mixed)):
        return _STRAY_BYTE.sub(lambda byte: _western(bytes([ord(byte[0]) - 0xDC00])), mixed)
    return _western(data)


def _marked_encoding(data: bytes) -> str | None:
    """UTF-16 and UTF-32 show in a byte-order mark, or else in the zeros beside each letter."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:1024]
    if head.count(0) > len(head) / 8:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _western(data: bytes) -> str:
    return data.decode("cp1252", errors="replace")
