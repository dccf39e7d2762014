"""Jobs, their journals and checkpoints, and tokens, in SQLite or PostgreSQL."""
