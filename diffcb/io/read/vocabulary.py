"""Vendors' words for frequencies, day counts and perpetuals."""

import re
from typing import Any

# Each of ours, and its other spellings without their case, spaces and punctuation.
_SPELLINGS = {
    "frequency": {
        "1": "a ann annl annual annually annum yearly pa 1y 12m",
        "2": "s sa semi semiann semiannl semianl semiannual semiannually halfyearly halfyear 6m",
        "4": "q qtr qtly qtrly quarter quarterly 3m",
        "12": "m mth mthly month monthly 1m",
    },
    "day_count": {
        "ACT/ACT": "actact aa actacticma actactisma actactbond icmaactact ismaactact isma99",
        "ACT/ACT ISDA": "actactisda isdaactact actacthistorical",
        "ACT/365": "act365 a365 a365f act365f act365fixed",
        "ACT/360": "act360 a360",
        "NL/365": "nl365 act365nl act365noleap",
        "30/360": "30360 360360 bondbasis 30360bondbasis 30360bond 30360isda isda30360 30a360 thirty360",
        "30/360 US": "30360us us30360 30u360 30us360 30360nasd 30360sia 30360usnasd",
        "30E/360": "30e360 30360e isma30360 icma30360 30360isma 30360icma 30360european eurobondbasis 30s360 "
        "30e360eurobond 30e360eurobondbasis 30e360icma 30e360isma 30360eurobondbasis",
    },
    "maturity": {"perpetual": "perp perpetual undated"},
}
_WORDS = {
    key: {spelling: ours for ours, spellings in table.items() for spelling in spellings.split()}
    for key, table in _SPELLINGS.items()
}


def translated(key: Any, text: str) -> str:
    """Our word for the value of a key, or the text as it is."""
    if key not in _WORDS:
        return text
    folded = re.sub(r"[\W_]+", "", text.lower()).replace("actual", "act").removesuffix("noneom")
    return _WORDS[key].get(folded, text)
