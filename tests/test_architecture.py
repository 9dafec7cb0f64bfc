"""Imports point one way, and the frameworks stay optional."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import multitof

SOURCE = Path(multitof.__file__).parent


def imports():
    """Each module's name, and all that it imports anywhere in its body."""
    for path in SOURCE.rglob("*.py"):
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                is_package = (SOURCE.parent / node.module.replace(".", "/")).is_dir()
                names |= {f"{node.module}.{alias.name}" if is_package else node.module for alias in node.names}
            elif isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
        yield ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"), names


def test_there_is_no_import_cycle():
    graph = dict(imports())
    assert graph.keys() <= set(TopologicalSorter(graph).static_order())


@pytest.mark.parametrize(
    ("layers", "forbidden"),
    [
        (("support",), ("geometry", "model", "io")),
        (("geometry", "model"), ("projectors", "likelihood", "algorithms", "io", "simulation")),
        (("io", "simulation"), ("projectors", "likelihood", "algorithms", "evaluation")),
        (("projectors",), ("likelihood", "algorithms")),
        (("likelihood",), ("algorithms",)),
        (("algorithms",), ("projectors", "io", "corrections", "calibration")),
        (("corrections",), ("calibration", "simulation", "io")),
        (("calibration",), ("simulation", "io")),
    ],
)
def test_lower_layers_do_not_import_higher_ones(layers, forbidden):
    for module, names in imports():
        if module.startswith("multitof.io.conversion"):  # A histogram's factors are projections.
            continue
        if module.startswith(tuple(f"multitof.{layer}" for layer in layers)):
            assert not [name for name in names if name.startswith(tuple(f"multitof.{layer}" for layer in forbidden))], (
                module
            )


@pytest.mark.parametrize("framework", ["sirf", "cil"])
def test_only_its_plugin_imports_a_framework_and_says_how_to_get_it(framework):
    for module, names in imports():
        assert module.startswith(f"multitof.{framework}") or framework not in {name.split(".")[0] for name in names}
    probe = f"import sys; sys.modules['{framework}'] = None; import multitof.{framework}"
    assert (
        f"Install {framework.upper()}"
        in subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True).stderr
    )
