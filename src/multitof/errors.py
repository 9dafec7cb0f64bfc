"""The errors and warnings that users see."""

import importlib
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from types import ModuleType


class InputError(ValueError):
    """A file, array or setting cannot be used. The message names it and the cause."""


class MissingDependencyError(ImportError):
    """An optional package is absent. The message says how to get it."""


class MultitofWarning(UserWarning):
    """The run goes on, but the user should know."""


def warn(message: str) -> None:
    warnings.warn(message, MultitofWarning, stacklevel=3)


def import_optional(module: str, purpose: str, how_to_install: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingDependencyError(f"{purpose} needs {module} ({error}). {how_to_install}") from error


def import_extra(module: str, purpose: str, extra: str) -> ModuleType:
    """Import a package that one of our extras installs."""
    return import_optional(module, purpose, f'Run pip install ".[{extra}]" in a clone of multitof.')


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of a file or field in front of input errors raised inside."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{source}: "):
            raise
        raise InputError(f"{source}: {error}") from error


@contextmanager
def blaming(cause: str, *kinds: type[Exception]) -> Iterator[None]:
    """Turn a library's errors of these kinds into an input error that gives the cause, and then their own words."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except kinds as error:
        raise InputError(f"{cause}: {' '.join(str(error).split())[:300] or repr(error)}") from error


def finite(name: str, value: object) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive(name: str, value: object) -> float:
    if (number := finite(name, value)) <= 0:
        raise InputError(f"{name} must be positive, not {number:g}")
    return number


def non_negative(name: str, value: object) -> float:
    if (number := finite(name, value)) < 0:
        raise InputError(f"{name} must not be negative, but is {number:g}")
    return number


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def one_of(name: str, value: object, choices: Sequence[str]) -> str:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return str(value)
