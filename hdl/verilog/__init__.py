"""Writes Amaranth components as Verilog-2005 for people to read, the same bytes for the same design.

Amaranth's own back end goes through Yosys, which gives every operator a numbered wire and repeats every instance's
module. This one prints the statements as they were written. Each submodule becomes an instance of a module named
after its class, and equal modules are written once. A component may steer the text with these attributes:

    kind          the module's name, instead of the class's
    description   the module's comment, instead of the docstring
    remark        a comment on this instance"""

from .amaranth_internals import BLANK, SPREAD, comment, controls_around, row_comments
from .hierarchy import file_of, module

__all__ = ["BLANK", "SPREAD", "comment", "controls_around", "file_of", "module", "row_comments"]
