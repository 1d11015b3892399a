"""Questions about UFL forms, and rewriting them."""
