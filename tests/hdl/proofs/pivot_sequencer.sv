  // The core holds the limit still during a solve, and within the columns that it can store.
  always @(posedge clk) assume (limit >= 1 && limit <= `CAPACITY && (!f_begun || !busy || limit == $past(limit)));
  always @* if (f_begun) begin
    if (busy) assert (steps <= limit);

    // Lemmas about its inside, which make the above inductive.
    assert (`STATES != 0 && (`STATES & `STATES - 1'b1) == 0 && state_idle != busy);
    if (busy && !state_finish) assert (steps < limit);
  end
