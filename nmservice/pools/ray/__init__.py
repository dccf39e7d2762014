"""The pool that runs points as Ray tasks."""
