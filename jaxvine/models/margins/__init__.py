"""Distributions of single variables."""
