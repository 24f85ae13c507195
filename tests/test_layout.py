import ast
import subprocess
import sys

import pytest

import optigate
from support import ROOT

LAYERS = ["reference", "fixedpoint", "hdl", "tb", "flow"]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_above_it(layer):
    used = set()
    for path in (ROOT / layer).rglob("*.py"):
        depth = len(path.relative_to(ROOT).parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not (node.level == 0 and node.module.startswith("optigate")), path
                used |= {node.module.split(".")[0]} if node.level == depth and node.module else set()
    assert used <= set(LAYERS[: LAYERS.index(layer)])
    assert bool(used) == (layer != "reference")


def test_the_public_names_resolve():
    assert all(callable(getattr(optigate, name)) for name in optigate.__all__)


def test_help_imports_nothing_heavy():
    code = "import sys, optigate.flow.cli; print(sorted({'numpy', 'numba', 'amaranth'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
