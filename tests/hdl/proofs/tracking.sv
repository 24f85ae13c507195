  // One result for each sample, as soon as the core has it.
  reg [1:0] f_owed;
  always @(posedge clk) f_owed <= rst ? 0 : f_owed + (sample_valid && sample_ready) - (result_valid && result_ready);
  always @* if (f_begun) begin
    assert (f_owed <= 1);
    assert (result_valid == (f_owed && !busy));
    if (!f_owed) assert (sample_ready);

    // Lemmas about its inside, which make the above inductive.
    assert (f_owed == owed && (owed ? busy != done : !busy));
  end
