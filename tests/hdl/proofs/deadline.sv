  // The solver's done comes in as `finished`, which is left free. So this holds whatever the solver does.
  reg [15:0] f_cycles = 0;
  always @(posedge clk) f_cycles <= busy ? f_cycles + 1'b1 : 0;
  always @(posedge clk) if (f_begun) begin
    if (busy) assert (f_cycles < `DEADLINE);
    if (f_live && $past(busy)) assert (busy || done);
    if (f_live && $past(start && !busy)) assert (busy);
    assert (busy == (fsm_state != 0));  // A lemma, which makes the above inductive.
  end
