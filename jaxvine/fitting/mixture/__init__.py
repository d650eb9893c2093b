"""Estimating mixtures: averages of vines, and clusters."""
