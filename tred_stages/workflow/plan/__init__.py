"""What must run: every job with its key, worked out before any job starts."""
