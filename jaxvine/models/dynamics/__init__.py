"""Copulas of rows that follow each other in time."""
