"""Choosing families, margins and structures from data."""
