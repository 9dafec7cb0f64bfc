"""Helpers for all tests."""

import functools
import importlib
import inspect
import os
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"


def missing_framework(reason):
    """Skip, or fail where MULTITOF_REQUIRE_FRAMEWORKS is set."""
    if os.environ.get("MULTITOF_REQUIRE_FRAMEWORKS", "0") not in ("", "0"):
        pytest.fail(f"MULTITOF_REQUIRE_FRAMEWORKS is set, but {reason}", pytrace=False)
    pytest.skip(reason, allow_module_level=True)


def require_framework(module):
    """Import part of SIRF, CIL or parallelproj, which no package index offers."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        reason = f"{module} cannot be imported ({error})"
    return missing_framework(reason)


def require_program(variable):
    """A program that no package index offers, which this environment variable names."""
    return Path(os.environ[variable]) if os.environ.get(variable) else pytest.skip(f"{variable} names no program")


def made_once(make):
    """`functools.cache`, but calls share a result however they spell their arguments and defaults."""
    cached, signature = functools.cache(make), inspect.signature(make)

    @functools.wraps(make)
    def shared(*arguments, **named):
        (bound := signature.bind(*arguments, **named)).apply_defaults()
        return cached(*bound.args)

    return shared


def statistical(*values):
    """A case that only `make release-check` runs, where another case of the test runs in CI."""
    return pytest.param(*values, marks=pytest.mark.statistical)


def relative_error(actual, expected):
    expected = np.asarray(expected, np.float64)
    return np.linalg.norm(np.asarray(actual, np.float64) - expected) / np.linalg.norm(expected)
