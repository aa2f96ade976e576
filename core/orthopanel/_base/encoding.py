"""The encoding of a text file: what it marks, else UTF-8, else the likeliest code page."""

import codecs
import io
import re
from typing import IO

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SINGLE_BYTE = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
_SINGLE_BYTE += ["mac_roman", "cp850"]
_MULTI_BYTE = ["cp932", "gb18030", "cp949", "cp950"]
_BLOCK_BYTES = 1 << 22
_SAMPLE_LINES = 500
# What other scripts look like in the Western code page: runs of accents, or symbols inside words.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}|[A-Za-z][ƒ†‡ˆ‰‹›˜¡¢£¤¥¦§¨©ª«¬¯±³¶¸¹¼½¾¿÷‚„Ÿ][A-Za-z]|[a-z][ŠŽŒ]|[ƒˆ˜¤¦¨¯¸]"
)


class MixedEncodingError(UnicodeError):
    """Some lines are UTF-8 and others are not, so one label would be read in two ways."""


def decode_text(content: bytes) -> str:
    return content.decode(detect_encoding(io.BytesIO(content))[0])


def detect_encoding(file: IO[bytes]) -> tuple[str, str | None]:
    """The encoding and, where it is a guess, a word as that guess reads it."""
    block = file.read(_BLOCK_BYTES)
    for mark, encoding in _MARKS:
        if block.startswith(mark):
            return encoding, None
    even, odd = block[:4096:2].count(0), block[1:4096:2].count(0)
    if max(even, odd) > len(block[:4096]) / 8 and min(even, odd) < max(even, odd) / 8:
        return ("utf-16-be" if even > odd else "utf-16-le"), None
    unicode_line = b""
    while block:
        block += file.readline(_BLOCK_BYTES)
        if not block.isascii():
            if not _is_utf8(block):
                return _code_page([unicode_line, *block.splitlines()])
            unicode_line = unicode_line or next(line for line in block.splitlines() if not line.isascii())
        block = file.read(_BLOCK_BYTES)
    return "utf-8", None


def _is_utf8(content: bytes) -> bool:
    try:
        content.decode()
    except UnicodeDecodeError:
        return False
    return True


def _code_page(lines: list[bytes]) -> tuple[str, str]:
    accented = [line for line in dict.fromkeys(lines) if not line.isascii()]
    legacy = [line for line in accented if not _is_utf8(line)]
    # Digits and separators say nothing about a language, and would drown what does.
    fields = (field for line in legacy[:_SAMPLE_LINES] for field in re.split(rb'[,;\t"]', line))
    sample = b" ".join(field for field in fields if not field.isascii())
    encoding = _likeliest(sample)
    if encoding in _SINGLE_BYTE and len(legacy) < len(accented):
        shown = legacy[0].decode(errors="replace")[:60]
        raise MixedEncodingError(f"it mixes UTF-8 with another encoding, as in {shown!r}")
    words = sample.decode(encoding).split(" ")
    return encoding, next((word for word in words if not word.isascii()), words[0])[:40]


def _likeliest(sample: bytes) -> str:
    western = sample.decode("cp1252", errors="replace")
    accents = sum(character.isalpha() and not character.isascii() for character in western)
    letters = sum(character.isalpha() for character in western)
    # Statistics on a few accents pick exotic code pages, so the commonest one gets the benefit of the doubt.
    if "\ufffd" not in western and not _NOT_WESTERN.search(western) and accents <= max(3, 0.6 * letters):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_SINGLE_BYTE + _MULTI_BYTE, threshold=0.5).best()
    if best is not None:
        return best.encoding
    if "\ufffd" in western:
        raise UnicodeError("its encoding is not recognised")
    return "cp1252"
