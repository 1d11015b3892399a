"""Controls: where they live, their L² product, and the projection onto their bounds."""
