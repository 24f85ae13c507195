  `STAYS(assume, s_axis_tvalid, s_axis_tready, {s_axis_tdata, s_axis_tlast})
  `STAYS(assert, m_axis_tvalid, m_axis_tready, {m_axis_tdata, m_axis_tlast})

  // Requests without a whole response, the words of the response so far, and the cycles in which it was due.
  reg [2:0] f_owed, f_wait;
  reg [7:0] f_words;
  wire f_sent = m_axis_tvalid && m_axis_tready;
  always @(posedge aclk) begin
    f_owed <= f_owed + (s_axis_tvalid && s_axis_tready && s_axis_tlast) - (f_sent && m_axis_tlast);
    if (f_sent) f_words <= m_axis_tlast ? 0 : f_words + 1;
    f_wait <= f_owed && !m_axis_tvalid && !busy ? f_wait + 1 : 0;
    if (rst) {f_owed, f_words, f_wait} <= 0;
  end
  always @* if (f_begun) begin
    assert (f_owed <= 3 && f_wait <= 2);
    if (!f_owed) assert (s_axis_tready && !m_axis_tvalid);
    if (m_axis_tvalid && m_axis_tlast) assert (f_words == `RESPONSE_WORDS - 1 || (!f_words && m_axis_tdata == 7));
    if (m_axis_tvalid && !m_axis_tlast) assert (f_words < `RESPONSE_WORDS - 1);

    // Lemmas about its inside, which make the above inductive.
    assert (response_state <= REFUSING && (response_state == ANSWERING ? busy != done : !busy));
    assert (f_owed == waiting + (response_state != IDLE) + (m_axis_tvalid && m_axis_tlast));
    if (response_state == ANSWERING) assert (sent < `RESPONSE_WORDS && (done || !sent));
    if (m_axis_tvalid && m_axis_tlast) assert (response_state != ANSWERING || !sent);
    else assert (f_words + m_axis_tvalid == (response_state == ANSWERING ? sent : 9'd0));
  end
