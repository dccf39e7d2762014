"""A job in words, for the commands, the client and results in Python."""
