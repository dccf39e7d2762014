"""A trust-region method that fills each round with steps on a local model, and with samples."""
