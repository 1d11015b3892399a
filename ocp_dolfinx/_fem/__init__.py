"""From forms to vectors and matrices: assembly, spaces and transfer between meshes."""
