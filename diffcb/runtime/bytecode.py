"""What a function's bytecode says, and what it names outside itself."""

import dis
import functools
import hashlib
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple

_IMPORT = dis.opmap["IMPORT_NAME"]


class Summary(NamedTuple):
    """Of a function and those nested in it. Neither the file's name nor line numbers count."""

    digest: str
    names: tuple[str, ...]  # of globals, attributes and imports alike
    texts: tuple[str, ...]  # string constants
    has_imports: bool


@functools.lru_cache(2**13)
def summary(code: CodeType) -> Summary:
    codes = list(_nested(code))
    meaning = [
        (
            (each.co_code, each.co_exceptiontable, each.co_flags, each.co_argcount, each.co_kwonlyargcount),
            (each.co_names, each.co_varnames, each.co_freevars, each.co_cellvars, constant_text(each.co_consts)),
        )
        for each in codes
    ]
    return Summary(
        hashlib.sha256(repr(meaning).encode()).hexdigest(),
        tuple(dict.fromkeys(name for each in codes for name in each.co_names)),
        tuple(constant for each in codes for constant in each.co_consts if isinstance(constant, str)),
        any(_IMPORT in each.co_code[::2] for each in codes),
    )


@functools.lru_cache(2**10)
def dotted_names(code: CodeType) -> list[list[str]]:
    """Each global that it reads, with the attributes that it then takes: `["jax", "nn", "sigmoid"]`."""
    found: list[list[str]] = []
    is_open = False
    for instruction in (instruction for each in _nested(code) for instruction in dis.get_instructions(each)):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"):
            found.append([instruction.argval])
            is_open = True
        elif is_open and instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            found[-1].append(instruction.argval)
        else:
            is_open = False
    return found


def constant_text(constant: Any) -> str:
    """The same in every process, which a set's order is not. Anything but numbers, text and their tuples is blank."""
    if isinstance(constant, tuple):
        return f"({','.join(map(constant_text, constant))})"
    if isinstance(constant, frozenset):
        return f"{{{','.join(sorted(map(constant_text, constant)))}}}"
    return repr(constant) if constant is None or isinstance(constant, int | float | complex | str | bytes) else ""


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
