"""Vines whose parameters are functions of other values."""
