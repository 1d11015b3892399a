"""From one level of a mesh to the next."""
