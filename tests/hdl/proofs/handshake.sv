  // Of any core's sequencer: done rises only to end a solve that start began, and then holds with its figures.
  always @(posedge clk) if (f_begun) begin
    assert (!(busy && done));
    if (!f_live) assert (!busy && !done);
    else if ($past(busy)) assert (busy || done);
    else if ($past(start)) assert (busy);
    else assert (!busy && done == $past(done) && (!done || {status, steps} == $past({status, steps})));
  end
