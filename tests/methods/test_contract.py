"""What every kind of core must do. A toy method that is added to the list shows that nothing else needs to change."""

import numpy as np
import pytest

import optigate
import toy
from optigate import Build, Design, Parameter, Problem, Time, Variable
from optigate.methods.registry import METHODS, method_of
from optigate.product.output.design_file import read_design

# The problem is named like its variable, which the core's files must not be.
STATIC = Problem(
    name="x",
    minimize=toy.PROBLEM,
    variables={"x": Variable(min=-2, max=2)},
    parameters={"a": Parameter(min=-1, max=1, value=0.3)},
)
MOVING = Problem(name="x", minimize="(x - sin(t))**2", variables={"x": Variable()}, time=Time(sample=0.01, stop=1))
SERVED = {"active-set": STATIC, "projection": STATIC, "zhang": MOVING, "copy": STATIC}


@pytest.fixture(autouse=True)
def with_toy():
    METHODS.append(toy.COPY)
    yield
    METHODS.remove(toy.COPY)


def test_every_method_is_tried_here():
    assert {method_of(Design(problem, network=name)._candidate) for name, problem in SERVED.items()} == set(METHODS)


@pytest.mark.parametrize("network", SERVED)
def test_a_method_serves_every_command(network, tmp_path):
    design = Design(SERVED[network], network=network)
    (exact,), (fresh,) = design.solve(model="float"), design.solve()
    assert (design.network, exact.status, fresh.status, exact.cycles) == (network, "converged", "converged", None)

    built = design.build(tmp_path / "core")
    (stored,) = Build(built.folder).solve()
    assert stored.to_json() == fresh.to_json()
    assert type(read_design(built.folder).core) is type(design._candidate.core)
    assert fresh.cycles <= built.worst_cycles <= built.cycle_bound
    assert built.fits and built.luts > 0 and built.failure is None
    assert "may break the bounds" in (built.folder / "README.md").read_text()

    checked = built.verify()
    assert checked.passed and np.array_equal(checked.results[0].x, fresh.x)
    assert checked.results[0].cycles == fresh.cycles
    assert network in design.report(tmp_path / "report.html").read_text()
    found = optigate.study(SERVED[network], networks=[network], words=[8, 24], roundings=["nearest"], search=False)
    assert found["error"][1] < min(found["error"][0], 1e-3)
    assert design.problem.time or optigate.check(built.folder, draws=200).wrong == 0


def test_auto_takes_a_new_method_where_it_is_quickest_and_says_why(tmp_path):
    built = Design(STATIC).build(tmp_path)
    assert built.network == "copy"
    assert "cycles at worst, against 4" in built.passed_over["active-set"]
    assert "[time]" in built.passed_over["zhang"]


@pytest.mark.parametrize("network", ["active-set", "projection"])
def test_a_designs_formats_can_be_passed_back(network):
    design = Design(STATIC, network=network)
    again = Design(STATIC, network=network, formats={name: str(form) for name, form in design.formats.items()})
    assert again.formats == design.formats


def test_a_foreign_file_with_the_name_of_the_verilog_is_guarded(tmp_path):
    name = Design(STATIC).build(tmp_path / "first").verilog.name
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / name).write_text("mine")
    with pytest.raises(optigate.OptigateError, match=name):
        Design(STATIC).build(tmp_path / "mine")
    assert (tmp_path / "mine" / name).read_text() == "mine"
