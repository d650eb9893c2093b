"""Choosing the margins and the vine of a table."""
