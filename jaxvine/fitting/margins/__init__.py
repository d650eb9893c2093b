"""Estimating a given family of margins from one variable."""
