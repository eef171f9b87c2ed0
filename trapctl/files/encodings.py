"""The encodings in which editors and spreadsheets save text."""

import codecs

from charset_normalizer import CharsetMatch, from_bytes

# Every file of ours has digits or line ends, and only UTF-16 and UTF-32 write a zero beside those.
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
# Latin-1 takes the five bytes that cp1252 lacks, so a comment in another code page does no harm.
_NARROW = ["utf_8", "cp1252", "latin_1"]


def decoded(data: bytes) -> str | None:
    """The text in `data`: UTF-8, UTF-16, UTF-32 or cp1252. None if it is no text."""
    is_wide = b"\0" in data or data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Tables of numbers and symbols look like noise to the library, so none is too messy to count.
    matches = from_bytes(
        data.removeprefix(codecs.BOM_UTF8),
        cp_isolation=_WIDE if is_wide else _NARROW,
        threshold=float("inf"),
        preemptive_behaviour=False,
    )
    texts = (match for match in matches if "\0" not in str(match))
    best = max(texts, key=_plainness, default=None)
    return None if best is None else str(best)


def _plainness(match: CharsetMatch) -> tuple[float, bool]:
    """Rank a decoding by its share of ASCII characters, which a wrong encoding lowers.

    The library's own rank is made for prose, and not for tables of numbers.
    """
    text = str(match)
    return len(text.encode("ascii", "ignore")) / (len(text) or 1), match.encoding != "latin_1"
