"""Recognising the type of a column, and choosing its margin."""
