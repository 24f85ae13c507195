import ast
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest

import optigate
from support import ROOT

LAYERS = ["reference", "fixedpoint", "hdl", "tb", "flow"]
STAGES = {
    "reference": ["support", "graph", "problem", "readers", "oracle", "simulate", "networks", "active_set", "tuning"],
    "fixedpoint": ["analysis", "lowering", "emulator", "precision", "active_set"],
    "hdl": ["verilog", "units", "schedule", "core", "active_set", "bus", "board"],
    "tb": [],
    "flow": ["compiler", "output", "check", "loop", "report", "study", "cli"],
}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for layer in LAYERS
    for path in (ROOT / layer).rglob("*.py")
}


def imports(module):
    """The modules of Optigate that `module` imports, at its top or inside a function."""
    path = MODULES[module]
    package = path.relative_to(ROOT).parts[:-1]
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            source = ".".join([*base, *filter(None, [node.module])]).removeprefix("optigate.")
            for name in node.names:
                found.add(f"{source}.{name.name}" if f"{source}.{name.name}" in MODULES else source)
    return found & set(MODULES)


def stage_of(module):
    """Its layer, and its sub-package there. A module that lies directly in the layer has none."""
    layer, *folders = MODULES[module].relative_to(ROOT).parts[:-1]
    return layer, folders[0] if folders else None


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_before_it(layer):
    for module in (module for module in MODULES if stage_of(module)[0] == layer):
        stage = stage_of(module)[1]
        assert stage is None or stage in STAGES[layer], f"{module} is in no listed stage"
        for used in imports(module):
            used_layer, used_stage = stage_of(used)
            assert LAYERS.index(used_layer) <= LAYERS.index(layer), f"{module} imports {used}"
            if used_layer == layer and stage and used_stage:
                assert STAGES[layer].index(used_stage) <= STAGES[layer].index(stage), f"{module} imports {used}"


def test_each_sub_package_says_what_it_may_import():
    for module, path in MODULES.items():
        if path.name == "__init__.py" and "." in module:
            assert "may import" in ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))), module


def test_no_imports_form_a_circle():
    assert len(list(TopologicalSorter({module: imports(module) for module in MODULES}).static_order())) == len(MODULES)


def test_the_public_names_resolve():
    assert all(callable(getattr(optigate, name)) for name in optigate.__all__)


def test_help_imports_nothing_heavy():
    code = "import sys, optigate.flow.cli; print(sorted({'numpy', 'numba', 'amaranth'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
