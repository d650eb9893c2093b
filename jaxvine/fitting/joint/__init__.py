"""From a table to a fitted joint distribution."""
