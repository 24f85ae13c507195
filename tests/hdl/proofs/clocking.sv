  // f_live: the last clock edge was no reset. Every proof starts with one.
  reg f_begun = 0, f_live = 0;
  always @(posedge `CLOCK) begin
    f_begun <= 1;
    f_live <= !rst;
  end
  always @* if (!f_begun) assume (rst);

  // What is offered on a channel stays, unchanged, until it is taken. RULE is assume for an input, and else assert.
`define STAYS(RULE, valid, ready, payload) \
  always @(posedge `CLOCK) if (f_live && $past(valid && !ready)) RULE (valid && payload == $past(payload));
