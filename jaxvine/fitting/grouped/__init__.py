"""Estimating a grouped vine: the law of its labels, their effects, and its vines."""
