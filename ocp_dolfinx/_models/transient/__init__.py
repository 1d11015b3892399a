"""The `Model` of a problem with time: a sequence of steady problems, each of which reads the last state."""
