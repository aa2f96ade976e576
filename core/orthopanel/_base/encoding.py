"""The encoding of a text file: what it marks, else UTF-8, else the likeliest code page."""

import codecs
import io
import re
from dataclasses import dataclass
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


# The accented letters of each language, by code page, with the commoner page first.
_ALPHABETS = {
    "cp1252": "äöüß àâæçéèêëîïôœùûüÿ áéíóúüñ àèéìíîòóù áâãàçéêíóôõúü åäöéæøü áéíóúýþæöð àçéèíïòóúü šžäöõü",
    "cp1250": "áčďéěíňóřšťúůýž áäčďéíĺľňóôŕšťúýž ąćęłńóśźż áéíóöőúüű čćđšž ăâîşţ",
    "cp1254": "çğıİöşüâîû",
    "cp1257": "ąčęėįšųūž āčēģīķļņšūž",
    "iso8859_2": "áčďéěíňóřšťúůýž áäčďéíĺľňóôŕšťúýž ąćęłńóśźż čćđšž",
}
# Signs that may stand beside any language's letters.
_PUNCTUATION = "\xa0€°®™©§«»„“”‘’–—…·•"
# Fewer accented letters than this fit some foreign alphabet by chance.
_TELLING_LETTERS = 3


@dataclass(frozen=True)
class Guess:
    """A word as the chosen code page reads it and, if others make sense too, as each of those does."""

    word: str
    rivals: dict[str, str]


class MixedEncodingError(UnicodeError):
    """Some lines are UTF-8 and others are not, so one label would be read in two ways."""


def decode_text(content: bytes) -> str:
    return content.decode(detect_encoding(io.BytesIO(content))[0])


def detect_encoding(file: IO[bytes]) -> tuple[str, Guess | None]:
    """The encoding and, where it is a guess, how to check it."""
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


def _code_page(lines: list[bytes]) -> tuple[str, Guess]:
    accented = [line for line in dict.fromkeys(lines) if not line.isascii()]
    legacy = [line for line in accented if not _is_utf8(line)]
    # Digits and separators say nothing about a language, and would drown what does.
    fields = (field for line in legacy[:_SAMPLE_LINES] for field in re.split(rb'[,;\t"]', line))
    sample = b" ".join(field for field in fields if not field.isascii())
    fitting = _fitting_pages(sample)
    encoding = _likeliest(sample, fitting)
    if encoding not in _MULTI_BYTE and len(legacy) < len(accented):
        shown = legacy[0].decode(errors="replace")[:60]
        raise MixedEncodingError(f"it mixes UTF-8 with another encoding, as in {shown!r}")
    words = [word for word in sample.split(b" ") if not word.isascii()]
    others = [page for page in dict.fromkeys([*fitting, "cp1252"]) if fitting and page != encoding]

    def rivals(word: bytes) -> dict[str, str]:
        readings = {word.decode(page, "replace")[:40]: page for page in reversed([encoding, *others])}
        return {page: text for text, page in reversed(readings.items()) if page != encoding}

    word = max(words, key=lambda word: len(rivals(word)))
    return encoding, Guess(word.decode(encoding)[:40], rivals(word))


def _fitting_pages(sample: bytes) -> list[str]:
    """Those in which every accented letter belongs to one language."""
    fitting = []
    for page, alphabets in _ALPHABETS.items():
        text = sample.decode(page, errors="replace")
        accented = {each for each in text if not each.isascii() and each not in _PUNCTUATION}
        is_latin = sum(map(text.count, accented)) <= max(3, 0.6 * sum(map(str.isalpha, text)))
        if is_latin and any(accented <= set(letters + letters.upper()) for letters in alphabets.split()):
            fitting.append(page)
    return fitting


def _likeliest(sample: bytes, fitting: list[str]) -> str:
    western = sample.decode("cp1252", errors="replace")
    if fitting and len({byte for byte in sample if byte > 127}) >= _TELLING_LETTERS:
        return fitting[0]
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
