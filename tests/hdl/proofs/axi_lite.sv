  `STAYS(assume, s_axi_awvalid, s_axi_awready, s_axi_awaddr)
  `STAYS(assume, s_axi_wvalid, s_axi_wready, {s_axi_wdata, s_axi_wstrb})
  `STAYS(assume, s_axi_arvalid, s_axi_arready, s_axi_araddr)
  `STAYS(assert, s_axi_bvalid, s_axi_bready, s_axi_bresp)
  `STAYS(assert, s_axi_rvalid, s_axi_rready, {s_axi_rdata, s_axi_rresp})

  // Addresses and data that were taken and not yet answered, and the cycles for which a request has had to wait.
  reg [1:0] f_addresses, f_data, f_reads, f_write_wait, f_read_wait;
  wire f_answered = s_axi_bvalid && s_axi_bready;
  always @(posedge aclk) begin
    f_addresses <= f_addresses + (s_axi_awvalid && s_axi_awready) - f_answered;
    f_data <= f_data + (s_axi_wvalid && s_axi_wready) - f_answered;
    f_reads <= f_reads + (s_axi_arvalid && s_axi_arready) - (s_axi_rvalid && s_axi_rready);
    f_write_wait <= s_axi_awvalid && s_axi_wvalid && !s_axi_bvalid ? f_write_wait + 1 : 0;
    f_read_wait <= s_axi_arvalid && !s_axi_rvalid ? f_read_wait + 1 : 0;
    if (rst) {f_addresses, f_data, f_reads, f_write_wait, f_read_wait} <= 0;
  end
  always @* if (f_begun) begin
    assert (f_addresses == s_axi_bvalid && f_data == s_axi_bvalid);  // One response for each access, and no other.
    assert (f_reads == s_axi_rvalid);
    assert (f_write_wait <= 2 && f_read_wait <= 2);
    assert (s_axi_bresp != 2'b01 && s_axi_rresp != 2'b01);  // AXI4-Lite has no EXOKAY.

    // Lemmas about its inside, which make the above inductive.
    assert (write_state <= ANSWER_WRITE && read_state <= ANSWER_READ);
  end
