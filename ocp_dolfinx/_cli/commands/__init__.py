"""One module for each command, with a function `run(comm, options, console)`. Loaded on demand."""
