"""The discrete problem, start, last check and result of a problem with time."""
