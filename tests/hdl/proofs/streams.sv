  `STAYS(assume, sample_valid, sample_ready, sample_payload)
  `STAYS(assert, result_valid, result_ready, result_payload)
