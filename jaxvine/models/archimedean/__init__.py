"""Archimedean copulas of any dimension."""
