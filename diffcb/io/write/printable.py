"""Users' text made safe to show."""

import re

_CONTROLS = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """On one line, without the codes that would steer a terminal or turn the text round."""
    return text if text.isprintable() else _CONTROLS.sub(lambda found: " " * found[0].isspace(), text)
