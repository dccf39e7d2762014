"""What a job is: models, defaults, limits and job files."""
