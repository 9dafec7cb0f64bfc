"""Imports point one way, and the frameworks stay optional."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import multitof
from multitof.projectors.backend import CudaEngine, NumbaEngine, RayEngine
from multitof.projectors.parallelproj_engine import ParallelprojEngine

SOURCE = Path(multitof.__file__).parent
ENGINES = {kind.__name__: kind.__module__ for kind in (CudaEngine, NumbaEngine, ParallelprojEngine, RayEngine)}
LAYERS = [
    *(
        "errors",
        "support",
        "physics",
        "geometry",
        "model",
        "projectors",
        "likelihood",
        "forward",
        "options",
        "algorithms",
    ),
    *(
        "corrections",
        "calibration",
        "normalisation",
        "io",
        "simulation",
        "measure",
        "conversion",
        "problem",
        "result",
        "export",
        "budget",
        "running",
        "dynamic",
        "reconstruction",
        "evaluation",
        "sirf",
        "cil",
        "torch",
        "cli",
        "__main__",
    ),
]


def imports(source=SOURCE):
    """Each module's name, and all that it imports anywhere in its body. An engine's class counts as its module."""
    for path in source.rglob("*.py"):
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                is_package = (SOURCE.parent / node.module.replace(".", "/")).is_dir()
                names |= {f"{node.module}.{alias.name}" if is_package else node.module for alias in node.names}
                names |= {ENGINES[alias.name] for alias in node.names if alias.name in ENGINES}
            elif isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
        yield ".".join(path.relative_to(source.parent).with_suffix("").parts).removesuffix(".__init__"), names


def test_there_is_no_import_cycle():
    graph = dict(imports())
    assert graph.keys() <= set(TopologicalSorter(graph).static_order())


def layer(module):
    return [*module.split("."), ""][1]


def test_no_import_runs_upwards():
    for module, names in imports():
        if own := layer(module):
            used = {layer(name) for name in names if name.startswith("multitof")}
            assert max(map(LAYERS.index, used), default=0) <= LAYERS.index(own), module


@pytest.mark.parametrize(
    ("layers", "forbidden"),
    [
        (("algorithms",), ("projectors", "forward")),  # They see only data terms.
        (("io", "simulation"), ("projectors", "likelihood", "forward", "algorithms", "corrections", "calibration")),
    ],
)
def test_some_lower_layers_are_out_of_bounds_too(layers, forbidden):
    for module, names in imports():
        assert layer(module) not in layers or not {*map(layer, names)} & {*forbidden}, module


def engines_named(graph):
    """The modules outside `projectors` that import one of its engines."""
    engine = re.compile(r"multitof\.projectors\.(\w+_engine|cuda\.engine|joseph)\b")
    return sorted(module for module, names in graph if layer(module) != "projectors" and any(map(engine.match, names)))


def test_only_the_projectors_name_an_engine():
    assert engines_named(imports()) == []


@pytest.mark.parametrize(
    "line",
    [
        "from multitof.projectors.numba_engine import NumbaEngine",
        "from multitof.projectors import ray_engine",
        "def late():\n    import multitof.projectors.cuda.engine",
        "from multitof.projectors.backend import CudaEngine",
    ],
)
def test_the_rule_on_engines_catches_a_breach(tmp_path, line):
    (tmp_path / "multitof" / "forward").mkdir(parents=True)
    (tmp_path / "multitof" / "forward" / "stray.py").write_text(line)
    assert engines_named(imports(tmp_path / "multitof")) == ["multitof.forward.stray"]


@pytest.mark.parametrize("framework", ["sirf", "cil"])
@pytest.mark.slow
def test_only_its_plugin_imports_a_framework_and_says_how_to_get_it(framework):
    for module, names in imports():
        assert module.startswith(f"multitof.{framework}") or framework not in {name.split(".")[0] for name in names}
    probe = f"import sys; sys.modules['{framework}'] = None; import multitof.{framework}"
    assert (
        f"Install {framework.upper()}"
        in subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True).stderr
    )
