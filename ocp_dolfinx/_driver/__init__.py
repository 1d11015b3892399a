"""Running a solve: its start, its levels, its last check and its result."""
