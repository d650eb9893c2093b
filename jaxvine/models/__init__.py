"""The models: parameters, densities and simulation. None of them knows how it is fitted."""
