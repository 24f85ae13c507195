  // It never passes the limit that came with start, stops short of it only when told to, and keeps stepping.
  reg [23:0] f_limit;
  reg [7:0] f_since_step;
  reg f_told;
  always @(posedge clk) begin
    if (!busy && start) {f_limit, f_told} <= {step_limit ? step_limit : 24'd`DEFAULT_LIMIT, 1'b0};
    if (busy && deciding && leave) f_told <= 1;
    f_since_step <= busy && steps == $past(steps) ? f_since_step + 1 : 0;
  end
  always @* if (f_begun) begin
    if (busy || done) assert (steps <= f_limit);
    if (done) assert (f_told || steps == f_limit);
    if (busy) assert (f_since_step <= `LENGTH + 4);

    // Lemmas about its inside, which make the above inductive.
    assert (busy == (fsm_state != IDLE));
    if (busy) assert (limit == f_limit && limit != 0);
    if (fsm_state == IDLE || fsm_state == FINISHING) assert (address == 0);
    if (fsm_state == SOLVING) assert (address >= 1 && address < `READOUT);
    if (fsm_state == READING_OUT) assert (address >= `READOUT && address < `LENGTH);
    if (fsm_state == READING_OUT || fsm_state == FINISHING) assert (f_told || steps == f_limit);
    if (fsm_state == FINISHING) assert (at_end_in_1 || at_end);
  end
