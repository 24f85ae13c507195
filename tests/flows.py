"""Compiled flows that tests share. A QP gets `splitting`, which `auto` might pass over."""

from optigate import Problem, load
from optigate.reference.oracle.oracle import Oracle
from support import compiler


def flow(source, **choices):
    model = (source if isinstance(source, Problem) else load(source)).model
    if Oracle(model).convex_quadratic:
        choices = {"network": "splitting"} | choices
    return compiler(source, **choices)
