"""Opens a text file in whatever encoding it was saved."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from diffcb.io.read.options import ReadOptions
from diffcb.schema.errors import InputError

LINE_CHARACTERS = 2**24
_SAMPLE_BYTES = 2**16
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

# A book may hold only a name or two beyond ASCII, too little for a statistical detector. So each code page is first
# scored by the share of those bytes that spell its everyday characters. The earlier one wins a tie.
_EVERYDAY = {
    "cp1252": rb"(?<![\x80-\xff])(?:[\xc0-\xff]{1,2}(?=[A-Za-z])|(?<=[A-Za-z])[\x8a\x8e\x92\x9a\x9c\x9e\xc0-\xff]{1,2}"
    rb"|[\x80\x85\x91-\x97\xa0-\xbb\xbd\xc0\xc9\xe0\xe8\xe9](?![\x40-\x7b]))(?![\x80-\xff])"
    rb"|(?<![\x80-\xff])[\x80\xa0\xa3](?![\x80-\xff])",
    "cp949": rb"(?:[\xb0-\xc8][\xa1-\xfe] ?){2,}",
    "gb18030": rb"(?:[\xa1-\xa3\xb0-\xd7][\xa1-\xfe])+",
    "cp932": rb"(?:[\x81-\x83\x88-\x98][\x40-\x7e\x80-\xfc])+",
    "cp1251": rb"(?<![A-Za-z\x80-\xff])(?:[\xa8\xc0-\xdf]?[\xb8\xe0-\xff]+|[\xa8\xc0-\xdf]+)(?![A-Za-z\x80-\xff])",
    "cp950": rb"(?:[\xa1\xa4-\xc6][\x40-\x7e\xa1-\xfe])+",
}
_ASCII = bytes(range(128))


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("diffcb.cp1252", _as_cp1252)


class TextFile(NamedTuple):
    path: Path
    name: str
    encoding: str
    errors: str = "strict"

    def lines(self) -> Iterator[str]:
        """From the start, with every kind of line end as a newline."""
        try:
            with self.path.open(encoding=self.encoding, errors=self.errors) as file:
                line = file.readline(LINE_CHARACTERS).lstrip("\ufeff")
                while line:
                    if len(line) == LINE_CHARACTERS:
                        raise InputError(self.name, f"has a line beyond the limit of {LINE_CHARACTERS:,} characters")
                    yield line
                    line = file.readline(LINE_CHARACTERS)
        except UnicodeError:
            raise self._undecodable() from None

    def whole(self) -> str:
        try:
            return self.path.read_text(self.encoding, self.errors).lstrip("\ufeff")
        except UnicodeError:
            raise self._undecodable() from None

    def _undecodable(self) -> InputError:
        return InputError(self.name, f"is not valid {self.encoding} text; name its encoding with --encoding")


def text_file(path: Path, name: str, reading: ReadOptions) -> TextFile:
    with path.open("rb") as file:
        start = file.read(4096)
    marked = next((encoding for mark, encoding in _MARKS.items() if start.startswith(mark)), None)
    if marked or reading.encoding:
        return TextFile(path, name, marked or str(reading.encoding))
    for encoding, high, low in (("utf-16-le", start[1::2], start[::2]), ("utf-16-be", start[::2], start[1::2])):
        if high.count(0) > len(high) / 3 and low.count(0) < len(low) / 10:
            return TextFile(path, name, encoding)
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start)) > len(start) / 20:
        raise InputError(name, "is not a text file, a workbook or Parquet")
    if _is_utf8(path):
        return TextFile(path, name, "utf-8")

    sample = _beyond_ascii(path)
    as_utf8 = sample.decode("utf-8", "replace")
    strays = as_utf8.count("\ufffd")
    if sum(character > "\x7f" for character in as_utf8) - strays >= 3 * strays:
        reading.warn(f"{name}: read as UTF-8 with stray cp1252 bytes; if its text looks wrong, give --encoding")
        return TextFile(path, name, "utf-8", "diffcb.cp1252")
    encoding = _code_page(sample, name)
    reading.warn(f"{name}: is not UTF-8, and was read as {encoding}; if its text looks wrong, give --encoding")
    return TextFile(path, name, encoding)


def _is_utf8(path: Path) -> bool:
    try:
        with path.open(encoding="utf-8", newline="") as file:
            while file.read(2**20):
                pass
    except UnicodeDecodeError:
        return False
    return True


def _beyond_ascii(path: Path) -> bytes:
    """The first lines that are not plain ASCII."""
    sample = bytearray()
    with path.open("rb") as file:
        while len(sample) < _SAMPLE_BYTES and (line := file.readline(LINE_CHARACTERS)):
            if not line.isascii():
                sample += line
    return bytes(sample)


def _code_page(sample: bytes, name: str) -> str:
    def high_bytes(data: bytes) -> int:
        return len(data.translate(None, _ASCII))

    def score(encoding: str) -> float:
        try:
            sample.decode(encoding)
        except UnicodeDecodeError:
            return 0
        if encoding == "cp949" and not _may_be_korean(sample):
            return 0
        return high_bytes(b"".join(re.findall(_EVERYDAY[encoding], sample))) / high_bytes(sample)

    best = max(_EVERYDAY, key=score)
    if score(best) >= 0.6:
        return best
    from charset_normalizer import from_bytes

    found = from_bytes(sample, cp_isolation=[*_EVERYDAY, *(f"cp125{page}" for page in (0, 3, 4, 5, 6, 7))]).best()
    if found is None:
        raise InputError(name, "is not UTF-8, and its encoding is unclear; name it with --encoding")
    return found.encoding


def _may_be_korean(sample: bytes) -> bool:
    """Korean's everyday bytes are a subset of Chinese's, so it takes many of them, or spaces between words, to tell."""
    return len(set(re.findall(rb"[\xa1-\xfe]{2}", sample))) >= 12 or bool(
        re.search(rb"[\xa1-\xfe] [\xb0-\xc8]", sample)
    )
