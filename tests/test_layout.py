import ast
import subprocess
import sys
from graphlib import TopologicalSorter

import optigate
from support import ROOT

FOLDERS = ["optigate", "reference", "fixedpoint", "hdl", "tb"]
ORDER = """
    support graph problem readers
    reference.oracle reference.flows.simulate reference.flows.networks reference.active_set reference.flows.tuning
    fixedpoint fixedpoint.flows.analysis fixedpoint.flows.lowering fixedpoint.flows.emulator fixedpoint.flows.precision
    fixedpoint.active_set fixedpoint.supervisor
    hdl hdl.verilog hdl.flows hdl.active_set hdl.supervisor hdl.bus hdl.board
    tb figures methods product.output product.check product.loop product.report product.study cli
""".split()  # noqa: SIM905
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__").removeprefix("optigate."): path
    for folder in FOLDERS
    for path in (ROOT / folder).rglob("*.py")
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
    return found & set(MODULES) - {"optigate"}  # It holds the version, and imports the rest on first use.


def place_of(module):
    """Its stage's place in ORDER. A module that lies directly in `hdl`, say, may serve any stage of that layer."""
    package = ".".join(MODULES[module].relative_to(ROOT).parts[:-1]).removeprefix("optigate.")
    within = [place for place, stage in enumerate(ORDER) if f"{stage}.".startswith(f"{package}.")]
    around = [place for place, stage in enumerate(ORDER) if package.startswith(f"{stage}.")]
    return within or around[-1:]


def test_a_stage_imports_only_from_those_before_it():
    for module in set(MODULES) - {"optigate", "__main__"}:
        assert place_of(module), f"{module} is in no listed stage"
        for used in imports(module):
            assert min(place_of(used)) <= max(place_of(module)), f"{module} imports {used}"


def test_no_imports_form_a_circle():
    assert len(list(TopologicalSorter({module: imports(module) for module in MODULES}).static_order())) == len(MODULES)


def test_the_public_names_resolve():
    assert all(callable(getattr(optigate, name)) for name in optigate.__all__)


def test_help_imports_nothing_heavy():
    code = "import sys, optigate.cli; print(sorted({'numpy', 'numba', 'amaranth'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
