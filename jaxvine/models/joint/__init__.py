"""Copulas joined with margins: models on the scale of the data."""
