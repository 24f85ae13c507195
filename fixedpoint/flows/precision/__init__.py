"""The choice of word lengths, and the analysis of the error that they leave."""
