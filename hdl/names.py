"""Identifiers that are valid in Verilog, VHDL and C, whatever the user called things."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter

_LONGEST = 48  # Characters of a name, which leaves room for prefixes within what C and vendor tools tell apart.
VERILOG_KEYWORDS = frozenset(
    """
    accept_on alias always always_comb always_ff always_latch and assert assign assume automatic before begin
    bind bins binsof bit bool break buf bufif0 bufif1 byte case casex casez cell chandle checker class clocking
    cmos config const constraint context continue cover covergroup coverpoint cross deassign default defparam
    design disable dist do edge else end endcase endchecker endclass endclocking endconfig endfunction
    endgenerate endgroup endinterface endmodule endpackage endprimitive endprogram endproperty endsequence
    endspecify endtable endtask enum event eventually expect export extends extern final first_match for force
    foreach forever fork forkjoin function generate genvar global highz0 highz1 if iff ifnone ignore_bins
    illegal_bins implements implies import incdir include initial inout input inside instance int integer
    interconnect interface intersect join join_any join_none large let liblist library local localparam logic
    longint macromodule mailbox matches medium modport module nand negedge nettype new nexttime nmos nor
    noshowcancelled not notif0 notif1 null or output package packed parameter pmos posedge primitive priority
    process program property protected pull0 pull1 pulldown pullup pulsestyle_ondetect pulsestyle_onevent pure
    rand randc randcase randsequence rcmos real realtime ref reg reject_on release repeat restrict return rnmos
    rpmos rtran rtranif0 rtranif1 s_always s_eventually s_nexttime s_until s_until_with scalared semaphore
    sequence shortint shortreal showcancelled signed small soft solve specify specparam static std string strong
    strong0 strong1 struct super supply0 supply1 sync_accept_on sync_reject_on table tagged task this throughout
    time timeprecision timeunit top tran tranif0 tranif1 tri tri0 tri1 triand trior trireg type typedef union
    unique unique0 unsigned until until_with untyped use uwire var vectored virtual void wait wait_order wand
    weak weak0 weak1 while wildcard wire with within wone wor wreal xnor xor
    """.split()  # noqa: SIM905
)
_VHDL_WORDS = frozenset(
    """
    abs access after all architecture array attribute block body buffer bus component configuration constant
    disconnect downto elsif entity exit fairness file generic group guarded ieee impure in inertial is label linkage
    literal loop map mod next of on open others out port postponed private procedure protected range record register
    reject rem report restrict_guarantee rol ror severity shared signal sla sll sra srl std_logic std_logic_vector
    subtype then to transport unaffected units variable view vmode vpkg vprop vunit when work assume_guarantee
    """.split()  # noqa: SIM905
)  # Those that are reserved, or that a declaration needs, and that Verilog does not reserve too.
_FIXED_PORTS = frozenset(
    """
    clk rst start warm busy done status steps stepped overflow threshold step_limit irq
    """.split()  # noqa: SIM905
)


def spelt(character: str) -> str:
    """A letter or digit outside ASCII in ASCII: a Greek letter's name, or else its code point."""
    words = unicodedata.name(character, "").lower().split()
    if character.isascii() or not character.isalnum():
        return character
    return words[-1] if words[:1] == ["greek"] else f"u{ord(character):x}"


def identifier(text: str) -> str:
    """ASCII letters, digits and single underscores, starting with a letter, and no reserved word."""
    plain = "".join(
        spelt(c) for c in unicodedata.normalize("NFKD", text.replace("ß", "ss")) if not unicodedata.combining(c)
    )
    name = re.sub(r"[^A-Za-z0-9]+", "_", plain)[:_LONGEST].strip("_")
    if not name[:1].isalpha():
        name = f"n{name}"
    return f"{name}_core" if name.lower() in VERILOG_KEYWORDS or name.lower() in _FIXED_PORTS else name


def vhdl_name(name: str) -> str:
    """An `identifier` as VHDL must spell it."""
    return f"\\{name}\\" if name.lower() in _VHDL_WORDS else name


class Names:
    """Hands out identifiers that differ even if letter case is ignored."""

    def __init__(self) -> None:
        self._taken: set[str] = set()
        self._counts = Counter[str]()

    def new(self, text: str) -> str:
        stem = name = identifier(text)
        while name.lower() in self._taken:
            self._counts[stem] += 1
            name = f"{stem}_{self._counts[stem]}"
        self._taken.add(name.lower())
        return name
