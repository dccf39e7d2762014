"""The algorithms, simplex geometry, stop rules and restart tests. Nothing here does I/O."""
