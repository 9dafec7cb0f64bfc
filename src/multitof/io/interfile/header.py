"""The keys and values of an Interfile header."""

import math
import re
from collections.abc import Iterable

from multitof.errors import InputError
from multitof.geometry.axes import GATE_WORLD, HEAD_FIRST_SUPINE, position_of
from multitof.io.text import read_text
from multitof.support.atomic import PathLike

# The names that STIR used before version 6.
_OLD_KEYS = {
    "%tof mashing factor": "tof mashing factor",
    "number of tof time bins": "maximum number of (unmashed) tof time bins",
    "size of timing bin (ps)": "size of unmashed tof time bins (ps)",
    "timing resolution (ps)": "tof timing resolution (ps)",
}
# Interfile has no word for GATE's world.
_AXES = "multitof axes"
_EXAM_KEYS = re.compile(
    r"study (date|time)|number of (time frames|energy windows|radionuclides)|image (duration|relative start time) .*"
    r"|energy window .*|radionuclide .*|isotope name|patient (orientation|rotation)"
)


def position_entries(position: str) -> list[tuple[str, str]]:
    if position == HEAD_FIRST_SUPINE:
        return []
    if position == GATE_WORLD:
        return [(_AXES, GATE_WORLD)]
    return [
        ("patient orientation", "feet_in" if position.startswith("FF") else "head_in"),
        ("patient rotation", "prone" if position.endswith("P") else "supine"),
    ]


def standard_key(key: str) -> str:
    """STIR ignores case, exclamation marks, underscores and spacing."""
    words = " ".join(re.sub(r"[!_]", " ", key).lower().split())
    words = re.sub(r" ?\[ ?(\d+) ?\]", r" [\1]", words)
    return _OLD_KEYS.get(words, words)


class Header:
    """Entries in their order and spelling, looked up by standard key. As in STIR, the last one counts."""

    def __init__(self, entries: Iterable[tuple[str, str]]) -> None:
        self.entries = list(entries)
        self._values = {standard_key(key): value for key, value in self.entries if value}

    @classmethod
    def parse(cls, text: str) -> "Header":
        entries = []
        for line in re.sub(r"\\[ \t]*\n(?![^\n]*:=)", "", text).split("\n"):
            key, separator, value = line.partition(":=")
            if separator and not key.lstrip().startswith((";", "#")):
                entries.append((key.strip(), value.strip()))
                if standard_key(key) == "end of interfile":
                    break
        return cls(entries)

    @classmethod
    def read(cls, path: PathLike) -> "Header":
        header = cls.parse(read_text(path))
        if not any(standard_key(key) == "interfile" for key, _ in header.entries):
            raise InputError("is not an Interfile header: it has no line '!INTERFILE :='")
        return header

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def raw(self, key: str) -> str:
        """The value with any semicolon, which may be part of a file name."""
        if key not in self._values:
            raise InputError(f"the key '{key}' is missing or empty")
        return self._values[key]

    def word(self, key: str, default: str | None = None) -> str:
        """The value in standard form, without a comment."""
        return default if default is not None and key not in self else standard_key(self.raw(key).split(";")[0])

    def numbers(self, key: str) -> list[float]:
        """A number, or a list of them in braces. A lone number may have a decimal comma."""
        value = self.raw(key).split(";")[0].strip()
        words = value.strip("{} ").split(",") if value.startswith("{") else [value.replace(",", ".")]
        if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", value):
            raise InputError(f"'{key}' is {value!r}, whose comma may mark decimals or thousands; use a point")
        try:
            numbers = [float(word) for word in words]
        except ValueError:
            raise InputError(f"'{key}' must hold numbers, not {value[:60]!r}") from None
        if not all(map(math.isfinite, numbers)):
            raise InputError(f"'{key}' must be finite, not {value[:60]!r}")
        return numbers

    def number(self, key: str, default: float | None = None) -> float:
        if default is not None and key not in self:
            return default
        if len(numbers := self.numbers(key)) != 1:
            raise InputError(f"'{key}' must be one number, not a list")
        return numbers[0]

    def integers(self, key: str) -> list[int]:
        if not all(number.is_integer() for number in self.numbers(key)):
            raise InputError(f"'{key}' must hold whole numbers, not {self.raw(key)[:60]!r}")
        return [int(number) for number in self.numbers(key)]

    def integer(self, key: str, default: int | None = None, minimum: int = 1) -> int:
        number = float(self.number(key, default))
        if not number.is_integer() or number < minimum:
            raise InputError(f"'{key}' must be a whole number of at least {minimum}, not {number:g}")
        return int(number)

    def patient_position(self) -> str:
        if self.word(_AXES, "").upper() == GATE_WORLD:
            return GATE_WORLD
        return position_of(self.word("patient orientation", ""), self.word("patient rotation", ""))

    def exam(self) -> tuple[tuple[str, str], ...]:
        """The entries that describe the scan itself, and so hold for its image too."""
        return tuple((key, value) for key, value in self.entries if value and _EXAM_KEYS.fullmatch(standard_key(key)))

    def with_entries(self, entries: Iterable[tuple[str, str]]) -> "Header":
        """Any of the same keys give way."""
        new = {standard_key(key): (key, value) for key, value in entries}
        return Header([*(entry for entry in self.entries if standard_key(entry[0]) not in new), *new.values()])

    def check_pet(self) -> None:
        modality = self.word("imaging modality", "pt")
        if modality not in ("pt", "pet", "unknown"):
            raise InputError(f"'imaging modality' is {modality!r}; multitof reads PET data, not SPECT or other")

    def __str__(self) -> str:
        return "".join(f"{key} := {value}".rstrip() + "\n" for key, value in self.entries)
