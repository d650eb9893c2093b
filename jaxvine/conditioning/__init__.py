"""Conditional draws, gaps and the probabilities of boxes, for any copula with a density."""
