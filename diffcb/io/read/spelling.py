"""Headers, numbers and dates as people spell them in a cell. Each reader gives None for text that it cannot read."""

import calendar
import datetime
import functools
import re
import unicodedata

from diffcb.schema import values

_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"} | dict.fromkeys("$€£¥₩"))
_GROUPED = {
    "point": re.compile(r"[+-]?[1-9]\d{0,2}(?:(?:[, ']\d{3})+|(?:,\d\d)+,\d{3})(?:\.\d*)?"),
    "comma": re.compile(r"[+-]?[1-9]\d{0,2}(?:[. ']\d{3})+(?:,\d*)?"),
}
_BASIS_POINTS = re.compile(r"(.*\d)\s*bps?", re.IGNORECASE)
_WITHOUT_GROUPS = {"point": str.maketrans("", "", ", '"), "comma": str.maketrans("", "", ". '")}


@functools.lru_cache(4096)
def folded(header: str) -> str:
    """A header without its case, spaces and punctuation."""
    return re.sub(r"[\s_.\-()\[\]]+", "", unicodedata.normalize("NFKC", header).casefold())


def number(text: str, mark: str, divisor: float = 1.0) -> float | None:
    """`mark` is the file's decimal mark. A number that carries its own % or bp takes only the divisor's sign."""
    text, sign = text.translate(_SIGNS).strip(), -1 if divisor < 0 else 1
    if in_points := _BASIS_POINTS.fullmatch(text):
        return number(in_points[1], mark, sign * 10_000)
    if text[:1] == "(" and text[-1:] == ")":
        text = f"-{text[1:-1].strip()}"
    elif text[-1:] == "-":
        text = f"-{text[:-1]}"
    digits, percent = (text[:-1].rstrip(), "%") if text[-1:] == "%" else (text, "")
    if _GROUPED[mark].fullmatch(digits):
        digits = digits.translate(_WITHOUT_GROUPS[mark])
    try:
        found = values.number((digits.replace(",", ".") if mark == "comma" else digits) + percent)
    except ValueError:
        return None
    return found / (sign if percent else divisor)


_CLOCK = re.compile(r"[T ]\s*\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([AP]M)?\s*(Z|UTC|[+-]\d\d:?\d\d)?$", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"(\d{4})\s*[-/.年년]\s*(\d\d?)\s*[-/.月월]\s*(\d\d?)\s*[日일.]?|(\d{4})(\d\d)(\d\d)")
_YEAR_UNSURE = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_NAMED_MONTH = re.compile(
    r"(?P<d>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<m>[a-z]{3,9})[-/., ]*(?P<y>\d{4}|\d\d)"
    r"|(?P<M>[a-z]{3,9})[-/. ]*(?P<D>\d\d?)(?:st|nd|rd|th)?[-/., ]+(?P<Y>\d{4})"
)
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: month for month, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_SERIAL_ZERO = datetime.date(1899, 12, 30)


def date(text: str) -> datetime.date | None:
    """A date that can be read in only one way, such as 2030/1/15, 20300115 or 15 Jan 2030."""
    text = _CLOCK.sub("", text)
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day = filter(None, found.groups())
        return _date(year, int(month), day)
    if found := _NAMED_MONTH.fullmatch(text.lower()):
        named = _MONTHS.get(found["m"] or found["M"], 0)
        return _date(found["y"] or found["Y"], named, found["d"] or found["D"])
    return None


@functools.lru_cache(2**16)
def date_readings(text: str) -> dict[str, datetime.date]:
    """What a date such as 01/02/2030 is under each order that can read it."""
    found = _YEAR_UNSURE.fullmatch(_CLOCK.sub("", text))
    if not found:
        return {}
    first, _, second, last = found.groups()
    readings = {"dmy": _date(last, int(second), first), "mdy": _date(last, int(first), second)}
    if len(first) == len(last):
        readings["ymd"] = _date(first, int(second), last)
    return {order: day for order, day in readings.items() if day}


def time_of(number: float) -> values.Time:
    """A number under a time: years, a spreadsheet's day number from 1954 to 2146, or a date written as 20300115."""
    if 20_000 <= number < 90_000:
        return _SERIAL_ZERO + datetime.timedelta(int(number))
    return (date(f"{number:.0f}") if 19_000_000 < number < 22_000_000 else None) or number


def tenor(text: str) -> float | None:
    """The years in 5Y, 6M, 2W or 30D."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?([dwmy])", text.lower())
    return float(found[1]) / {"d": 365, "w": 365 / 7, "m": 12, "y": 1}[found[2]] if found else None


def _date(year: str, month: int, day: str) -> datetime.date | None:
    full = int(year) if len(year) == 4 else int(year) + (1900 if int(year) >= 80 else 2000)
    is_real = full > 0 and 1 <= month <= 12 and 1 <= int(day) <= calendar.monthrange(full, month)[1]
    return datetime.date(full, month, int(day)) if is_real else None
