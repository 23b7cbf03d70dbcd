"""Maximum likelihood for any model: the optimiser, standard errors and tests."""
