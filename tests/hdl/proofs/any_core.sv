  // Any core that keeps its handshake: it takes as long as it likes, and its results hold only while it is not busy.
  (* anyseq *) wire f_finishes;
  (* anyseq *) wire [$bits(`RESULTS) - 1:0] f_anything;
  reg [$bits(`RESULTS) - 1:0] f_results;
  reg f_busy, f_done;
  assign {busy, done, `RESULTS} = {f_busy, f_done, f_results};
  always @(posedge clk) begin
    if (f_busy) f_results <= f_anything;
    if (rst) {f_busy, f_done} <= 2'b00;
    else if (!f_busy && start) {f_busy, f_done} <= 2'b10;
    else if (f_busy && f_finishes) {f_busy, f_done} <= 2'b01;
  end
