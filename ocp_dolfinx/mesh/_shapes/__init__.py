"""The built-in shapes, and the outlines of those that gmsh meshes."""
