"""The scheduled core as hardware: sequencer, control store and datapath."""
