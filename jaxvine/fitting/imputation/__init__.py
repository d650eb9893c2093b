"""Estimation from incomplete rows by stochastic EM."""
