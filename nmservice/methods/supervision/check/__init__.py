"""The check behind `converged`. It knows nothing of the method that it checks."""
