"""The idea of a model, and what follows from it alone. It imports no particular model."""
