"""Choosing structures, families and covariates."""
