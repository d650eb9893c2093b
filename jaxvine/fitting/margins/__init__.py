"""Choosing and estimating the margin of one variable."""
