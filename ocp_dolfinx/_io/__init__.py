"""Files: problems to read, and results to write and read again."""
