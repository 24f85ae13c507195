"""cocotb benches for generated cores, and their runner."""
