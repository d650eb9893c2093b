"""The vine copula, and conditioning on some of its variables."""
