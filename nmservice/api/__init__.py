"""Thin HTTP routes. They answer from the store, so they stay quick while the cluster is busy."""
