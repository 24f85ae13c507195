// Powers up a board's top level, sends it the bytes of request.hex, and prints each byte that comes back.
`timescale 1ns / 1ps
module stand_in_pll (output reg core = 0, output reg lock = 0);
  initial begin
    repeat (9) #97.3 core = !core;  // It wanders before it locks.
    lock = 1;
    forever #13.7 core = !core;
  end
endmodule

module power_up;
  localparam BIT = 1000;
  reg oscillator = 0, rx = 1;
  wire tx;
  wire oscillator_pad = oscillator, rx_pad = rx, button_pad = `BUTTON_AT_REST;
  always #(500.0 / `OSCILLATOR_MHZ) oscillator = !oscillator;
  top board (.`OSCILLATOR(oscillator_pad), .`BUTTON(button_pad), .uart_0__rx__io(rx_pad), .uart_0__tx__io(tx));

  reg [7:0] request[0:`REQUEST_BYTES - 1];
  reg [7:0] received;
  integer index, sent_bit, received_bit, flags = 0;
  initial begin
    $readmemh("request.hex", request);
    #(`RESET_CYCLES * 1000.0 / `OSCILLATOR_MHZ + 5 * BIT);
    for (index = 0; index < `REQUEST_BYTES; index = index + 1)
      for (sent_bit = 0; sent_bit < 10; sent_bit = sent_bit + 1) begin
        rx = {1'b1, request[index], 1'b0} >> sent_bit;
        #BIT;
      end
    #(1000 * BIT) $finish;
  end
  initial #BIT forever begin
    wait (tx !== 1'b1) #(BIT / 2);
    for (received_bit = 0; received_bit < 8; received_bit = received_bit + 1) #BIT received[received_bit] = tx;
    #BIT $display("byte %h", received);
    flags = flags + (received === 8'h7e);
    if (flags == 2) $finish;
  end
endmodule
