"""The `least-squares` method, which fits by a model of each residual."""
