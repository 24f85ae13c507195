import numpy as np

import optigate
from optigate import Parameter, Variable
from optigate.graph.nodes import evaluate
from optigate.problem.presolve import box_rows, merge_rows


def test_equalities_stay_equalities_when_one_meets_a_bound():
    model = optigate.Problem(
        minimize="sum(x**2)",
        subject_to=["x[0] == start", "x[1:] == 0.5 * x[:-1] + 0.1"],
        variables={"x": Variable(size=4, min=-1, max=1)},
        parameters={"start": Parameter(min=-2, max=2)},
    ).model
    rows, slack = merge_rows(box_rows(model) + model.rows)
    assert (len(rows), rows.equal.sum()) == (7, 4)
    starts = np.array([[-1.5], [-1.0], [0.3], [1.0], [1.5]])
    feasible = (evaluate(slack, model.bind({"start": starts})) >= 0).all(axis=1)
    assert feasible.tolist() == [False, True, True, True, False]
