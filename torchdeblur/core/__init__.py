"""What every method shares: the intake of a caller's data, settings, chunks and memory."""
