"""Pair copulas on the arcs of a directed acyclic graph."""
