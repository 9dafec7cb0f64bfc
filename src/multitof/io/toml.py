"""Read TOML settings into checked models, with errors that name the key."""

import difflib
import re
import tomllib
from collections.abc import Mapping
from typing import Any, TypeVar

import tomli_w
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from multitof.errors import InputError, blaming
from multitof.io.text import UNDECODED, read_text
from multitof.support.atomic import PathLike
from multitof.support.limits import MAX_KEY_PARTS

# The parser's memory grows with the square of a key's parts.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){%d}""" % MAX_KEY_PARTS)  # noqa: UP031
# Text from web pages brings no-break spaces. One within quotes may be part of a file's name, and stays.
_PASTED_SPACE = re.compile(r"""("[^"\n]*+"|'[^'\n]*+')|\xa0""")


class Section(BaseModel):
    """A table whose keys may be in any letter case, and must all be known."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        known = [field.alias or name for name, field in cls.model_fields.items()]
        cleaned = {}
        for written, value in table.items():
            if (key := written.strip().lower()) not in known:
                close = difflib.get_close_matches(key, known, n=1, cutoff=0.5)
                hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
                raise ValueError(f"unknown key {written!r}; {hint}")
            if key in cleaned:
                raise ValueError(f"the key {key!r} is given twice")
            cleaned[key] = value
        return cleaned


SectionT = TypeVar("SectionT", bound=Section)


def validate(model: type[SectionT], table: Any) -> SectionT:
    try:
        return model.model_validate(table)
    except ValidationError as error:
        first = error.errors()[0]
        where = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"])
        cause = first["msg"].removeprefix("Value error, ")
        if first["type"] not in ("value_error", "missing"):
            cause += f", not {str(first['input'])[:40]!r}"
        raise InputError(f"{where.lstrip('.')}: {cause}" if where else cause) from error


def read_toml(path: PathLike, model: type[SectionT]) -> SectionT:
    text = _PASTED_SPACE.sub(lambda found: found[1] or " ", read_text(path))
    if deep := _DEEP_KEY.search(text):
        line = text.count("\n", 0, deep.start()) + 1
        raise InputError(f"line {line} has a key of more than {MAX_KEY_PARTS} dotted parts")
    with blaming("is not valid TOML", ValueError, RecursionError):
        table = tomllib.loads(text)
    if found := re.search(f"[^'\"]{{0,40}}{UNDECODED}[^'\"]{{0,40}}", repr(table)):
        raise InputError(f"{found[0]!r} has letters that are not UTF-8; save the file as UTF-8")
    return validate(model, table)


def table_text(table: Mapping[str, Any]) -> str:
    text = tomli_w.dumps(filled(table))
    with blaming("TOML can hold only names that are UTF-8", UnicodeError):
        text.encode()
    return text


def filled(table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML has no null, so a key without a value is left out."""
    return {key: value for key, value in table.items() if value not in (None, "")}
