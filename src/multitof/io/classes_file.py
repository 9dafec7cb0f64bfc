"""Timing classes in TOML. Scan files hold the same structure as JSON."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, Literal

import numpy as np
from pydantic import Field

from multitof.errors import InputError, naming, one_of
from multitof.io.templates import template_or_path
from multitof.io.toml import Section, read_toml, validate
from multitof.model.classes import TimingClass, check_classes, check_confusion
from multitof.model.kernels import GaussianKernel, HistogramKernel, Kernel, LaplaceKernel, MixtureKernel
from multitof.support.atomic import PathLike

_SHAPES: dict[str, Any] = {"gaussian": GaussianKernel, "laplace": LaplaceKernel, "histogram": HistogramKernel}


class _KernelTable(Section):
    shape: str = "gaussian"
    fwhm_ps: float | None = None
    shift_ps: float | None = None
    edges_ps: list[float] | None = None
    counts: list[float] | None = None
    components: list["_Component"] | None = None


class _Component(_KernelTable):
    weight: float


class _ClassTable(Section):
    name: str = ""
    kernel: _KernelTable | None = None
    mirror_of: str | None = None
    fraction: float | None = None
    background_share: float | None = None
    tof_bin_mm: float | None = None
    tof_window_mm: tuple[float, float] | None = None
    detector_kinds: tuple[tuple[int, int], ...] | None = None


class _ClassesFile(Section):
    version: Literal[1] = 1
    classes: list[_ClassTable] = Field(alias="class")
    confusion: list[list[float]] | None = None


ClassesAndConfusion = tuple[tuple[TimingClass, ...], np.ndarray | None]


def load_classes(source: PathLike) -> ClassesAndConfusion:
    """Read timing classes and their confusion matrix, if any, from TOML. `"bgo"` is a shipped example."""
    path = template_or_path(source, "_classes.toml")
    with naming(path):
        return _build(read_toml(path, _ClassesFile))


def classes_from_dict(table: Any) -> ClassesAndConfusion:
    return _build(validate(_ClassesFile, table))


def classes_to_dict(classes: Sequence[TimingClass], confusion: np.ndarray | None) -> dict[str, Any]:
    tables = [{**vars(item), "kernel": _kernel_to_dict(item.kernel)} for item in classes]
    return {"class": tables, "confusion": None if confusion is None else confusion.tolist()}


def _build(file: _ClassesFile) -> ClassesAndConfusion:
    classes = []
    for index, table in enumerate(file.classes):
        with naming(f"class[{index}]"):
            others = table.model_dump(exclude={"kernel", "mirror_of"})
            classes.append(TimingClass(_class_kernel(table, file.classes), **others))
    confusion = None if file.confusion is None else check_confusion(file.confusion, len(classes))
    return check_classes(classes), confusion


def _class_kernel(table: _ClassTable, tables: list[_ClassTable]) -> Kernel:
    if (table.kernel is None) == (table.mirror_of is None):
        raise InputError("give either kernel or mirror_of")
    if table.kernel is not None:
        return _kernel(table.kernel)
    for other in tables:
        if other.kernel is not None and other.name.casefold() == str(table.mirror_of).casefold():
            return _kernel(other.kernel).mirrored()
    raise InputError(f"mirror_of: no class named {table.mirror_of!r} has a kernel")


def _kernel(table: _KernelTable) -> Kernel:
    shape = one_of("kernel.shape", table.shape.strip().lower(), [*_SHAPES, "mixture"])
    given = table.model_dump(exclude={"shape", "weight"}, exclude_none=True)
    allowed = ["components"] if shape == "mixture" else [field.name for field in fields(_SHAPES[shape])]
    if stray := given.keys() - allowed:
        raise InputError(f"kernel.{stray.pop()} does not apply to the shape {shape!r}")
    if missing := set(allowed) - given.keys() - {"shift_ps"}:
        raise InputError(f"kernel.{missing.pop()} is needed for the shape {shape!r}")
    if table.components is None:
        return _SHAPES[shape](**given)
    return MixtureKernel([_kernel(part) for part in table.components], [part.weight for part in table.components])


def _kernel_to_dict(kernel: Kernel) -> dict[str, Any]:
    if isinstance(kernel, MixtureKernel):
        parts = zip(kernel.kernels, kernel.weights, strict=True)
        return {"shape": "mixture", "components": [{**_kernel_to_dict(k), "weight": w} for k, w in parts]}
    for shape, kind in _SHAPES.items():
        if type(kernel) is kind:
            return {"shape": shape, **vars(kernel)}
    raise InputError(f"a {type(kernel).__name__} cannot be stored; describe it as a HistogramKernel")
