"""Choosing which labels are groups, what they act on, and the vines given them."""
