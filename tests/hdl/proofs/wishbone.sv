  // The controller may do anything, and may abandon a request.
  wire f_request = wb_cyc && wb_stb;
  reg f_waited;  // This request was already there, unanswered, in the last cycle.
  always @(posedge clk) f_waited <= f_request && !wb_ack && !rst;
  always @* if (f_begun) begin
    assert (wb_ack == (f_request && f_waited));  // Each request is answered in its second cycle, and nothing else is.
    assert (taking == (f_request && !f_waited));  // The registers see each request once.

    // A lemma about its inside, which makes the above inductive.
    assert (answering == f_waited);
  end
