"""Decodes a query string into a route's struct. It takes numbers as clients write them."""

import functools
import re
from collections.abc import Iterable
from typing import Any, get_args, get_origin

import msgspec

from satcached.base.errors import Invalid
from satcached.config import strict

# A + that the client did not escape has become a space by now, also in an exponent.
_NUMBER = re.compile(r" *(?:\+|(-))?(?=\.?[0-9])([0-9]*)(?:\.([0-9]*))?([eE][ +-]?[0-9]+)? *")
MAX_NUMBER_CHARACTERS = 400


def decode_query(
    pairs: Iterable[tuple[str, str]], kind: Any, unknown: strict.Explain | None
) -> object:
    lists, numbers = _lists_and_numbers(kind)
    grouped: dict[str, list[str]] = {}
    for name, value in pairs:
        grouped.setdefault(name, []).append(_as_json_number(value) if name in numbers else value)
    # A repeated parameter stays a list, which a field that takes one value then refuses.
    values = {
        name: given if name in lists or len(given) > 1 else given[0]
        for name, given in grouped.items()
    }
    return strict.convert(values, kind, from_text=True, unknown=unknown)


def one_value(pairs: Iterable[tuple[str, str]], name: str) -> str | None:
    """A parameter that no struct describes. Clients may repeat it, but not with another value."""
    given = [value for key, value in pairs if key == name]
    if len(set(given) - {""}) > 1:
        raise Invalid.of({name: f"`{name}` is given twice, with different values."})
    return max(given, default=None)


def _as_json_number(text: str) -> str:
    """msgspec reads only JSON's spelling. What is no number is left for it to refuse."""
    if len(text) > MAX_NUMBER_CHARACTERS or not (match := _NUMBER.fullmatch(text)):
        return text
    sign, whole, fraction, exponent = match.groups("")
    fraction = f".{fraction}" if fraction else ""
    return f"{sign}{whole.lstrip('0') or '0'}{fraction}{exponent.replace(' ', '+')}"


@functools.cache
def _lists_and_numbers(kind: Any) -> tuple[set[str], set[str]]:
    """The names of the fields that take a list, and of those that take numbers."""
    fields = msgspec.structs.fields(kind)
    return (
        {field.encode_name for field in fields if get_origin(field.type) is list},
        {field.encode_name for field in fields if _takes_numbers(field.type)},
    )


def _takes_numbers(kind: Any) -> bool:
    parts = get_args(kind)
    return kind is int or kind is float or (str not in parts and any(map(_takes_numbers, parts)))
