"""Sweeps over the edges of a vine, and their derivatives. It takes arrays, never a model."""
