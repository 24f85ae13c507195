"""What users touch: designs, the command line, reports and the board driver."""
