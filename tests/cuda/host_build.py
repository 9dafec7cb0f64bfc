"""The GPU's kernels as a C++ compiler builds them for this processor. They work on NumPy's arrays."""

import ctypes
import math
import os
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from multitof.projectors.cuda.source import kernel_source


def signatures():
    """Each kernel's parameters, as they are declared."""
    declared = re.findall(r"^KERNEL (\w+)\((.*?)\)", kernel_source(), re.DOTALL | re.MULTILINE)
    return {name: [parameter.strip() for parameter in parameters.split(",")] for name, parameters in declared}


class HostBuild:
    """A `Device`. It holds each launch to the kernel's signature, which a GPU would not."""

    xp = np

    def __init__(self, library):
        self._library, self._signatures = library, signatures()

    def __reduce__(self):
        return host_build, ()

    def launch(self, kernel, threads, *arguments):
        converted = [_converted(*pair) for pair in zip(self._signatures[kernel], arguments, strict=True)]
        if threads:
            getattr(self._library, kernel)(*converted)

    def free_bytes(self):
        return math.inf

    def for_any_thread(self, work):
        return work


def _converted(parameter, value):
    if parameter.startswith("Whole"):
        assert isinstance(value, int | np.integer), parameter
        return ctypes.c_longlong(value)
    if parameter.startswith("double"):
        assert isinstance(value, float | np.floating), parameter
        return ctypes.c_double(value)
    assert "*" in parameter and (value is None or value.flags.c_contiguous), parameter
    return ctypes.c_void_p(None if value is None else value.ctypes.data)


@cache
def host_build():
    if not (compiler := shutil.which(os.environ.get("CXX", "c++"))):
        pytest.skip("needs a C++ compiler")
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "kernels.so")
        command = [
            compiler,
            "-std=c++20",
            "-O2",
            "-ffp-contract=off",
            "-shared",
            "-fPIC",
            "-x",
            "c++",
            "-",
            "-o",
            library,
        ]
        subprocess.run(command, input=kernel_source(), text=True, check=True)
        return HostBuild(ctypes.CDLL(str(library)))
