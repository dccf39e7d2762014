"""What surrounds a method: tolerances, stop rules, the check of a minimum, and restarts."""
