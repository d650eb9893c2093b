"""Finding clusters, and choosing a model for each."""
