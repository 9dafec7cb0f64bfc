"""Timing classes in TOML. Scan files hold the same structure as JSON."""

from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from multitof.errors import InputError, naming, one_of
from multitof.io.templates import template_or_path
from multitof.io.toml import Section, filled, read_toml, table_text, validate
from multitof.model.classes import TimingClass, check_classes, check_confusion, crystal_offsets_ps
from multitof.model.hit_timing import Curves, Grades, HitTiming
from multitof.model.kernels import GaussianKernel, HistogramKernel, Kernel, LaplaceKernel, MixtureKernel, NoTiming
from multitof.support.atomic import PathLike, write_text

_SHAPES: dict[str, Any] = {
    "gaussian": GaussianKernel,
    "laplace": LaplaceKernel,
    "histogram": HistogramKernel,
    "none": NoTiming,
}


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


class _CurvesTable(Section):
    features: list[str]
    knots: list[list[float]]
    walk_ps: list[float]
    log_spread: list[float]
    tail_logit: list[float]
    shares: list[float] | None = None


class _HitTimingTable(Section):
    curves: list[_CurvesTable]
    tail_share: float = HitTiming.tail_share
    tail_ps: float = HitTiming.tail_ps
    tail_power: float = HitTiming.tail_power


class _GradesTable(Section):
    feature: str
    thresholds: list[float]
    fast_when: str = Grades.fast_when


class _ClassesFile(Section):
    version: Literal[1, 2, 3] = 3
    classes: list[_ClassTable] = Field(alias="class")
    confusion: list[list[float]] | None = None
    crystal_offsets_ps: tuple[float, ...] | None = None
    hit_timing: _HitTimingTable | None = None
    grades: _GradesTable | None = None


ClassesAndConfusion = tuple[tuple[TimingClass, ...], np.ndarray | None]


def load_classes(source: PathLike) -> ClassesAndConfusion:
    """Read timing classes, and their confusion matrix or None.

    Args:
        source: A classes TOML file, or `"bgo"` or `"rise_time"` for a shipped example.
    """
    path = template_or_path(source, "_classes.toml")
    with naming(path):
        return _build(read_toml(path, _ClassesFile))


def classes_from_dict(table: Any) -> ClassesAndConfusion:
    return _build(validate(_ClassesFile, table))


def classes_to_dict(classes: Sequence[TimingClass], confusion: np.ndarray | None) -> dict[str, Any]:
    tables = [{**vars(item), "kernel": _kernel_to_dict(item.kernel)} for item in classes]
    for table in tables:
        del table["crystal_offsets_ps"], table["from_features"]
    return {
        "class": tables,
        "confusion": None if confusion is None else confusion.tolist(),
        "crystal_offsets_ps": crystal_offsets_ps(classes),
        **_rule_to_dict(classes[0].from_features),
    }


def _rule_to_dict(rule: HitTiming | Grades | None) -> dict[str, Any]:
    if isinstance(rule, HitTiming):
        return {"hit_timing": asdict(rule) | {"curves": [filled(asdict(each)) for each in rule.curves]}}
    return {} if rule is None else {"grades": asdict(rule)}


def _rule(file: _ClassesFile) -> HitTiming | Grades | None:
    if file.hit_timing is None:
        with naming("grades"):
            return None if file.grades is None else Grades(**file.grades.model_dump())
    if file.grades is not None:
        raise InputError("give hit_timing or grades, not both")
    with naming("hit_timing"):
        curves = [Curves(**each.model_dump()) for each in file.hit_timing.curves]
        return HitTiming(curves, **file.hit_timing.model_dump(exclude={"curves"}))


def save_classes(path: PathLike, classes: Sequence[TimingClass], confusion: ArrayLike | None = None) -> None:
    """Write a classes file that `load_classes` and `--classes` read.

    Args:
        path: The TOML file.
        classes: Fastest first. A class whose kernel is the mirror image of an earlier one's is written as that.
        confusion: `confusion[k][l]` is the probability that an event of class k gets label l.
    """
    write_text(path, classes_text(classes, confusion))


def classes_text(classes: Sequence[TimingClass], confusion: ArrayLike | None = None) -> str:
    classes = check_classes(classes)
    content = classes_to_dict(classes, None if confusion is None else check_confusion(confusion, len(classes)))
    names = [item.name.casefold() for item in classes]
    for label, table in enumerate(content["class"]):
        mirrored = classes[label].kernel.mirrored()
        twins = [
            item.name for item in classes[:label] if item.name and item.kernel == mirrored != classes[label].kernel
        ]
        twin = twins[0].casefold() if twins else ""
        if twin and names.count(twin) == 1 and "kernel" in content["class"][names.index(twin)]:
            del table["kernel"]
            table["mirror_of"] = twins[0]
    tables = [filled({"name": table["name"]} | table) for table in content.pop("class")]
    return table_text({"version": 3} | content | {"class": tables})


def _build(file: _ClassesFile) -> ClassesAndConfusion:
    classes = []
    shared: dict[str, Any] = {"crystal_offsets_ps": file.crystal_offsets_ps, "from_features": _rule(file)}
    for index, table in enumerate(file.classes):
        with naming(f"class[{index}]"):
            others = table.model_dump(exclude={"kernel", "mirror_of"}) | shared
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
        return {"shape": "mixture", "components": [{"weight": w, **_kernel_to_dict(k)} for k, w in parts]}
    for shape, kind in _SHAPES.items():
        if type(kernel) is kind:
            return {"shape": shape, **vars(kernel)}
    raise InputError(f"a {type(kernel).__name__} cannot be stored; describe it as a HistogramKernel")
