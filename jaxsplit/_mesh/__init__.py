"""Meshes of triangles and tetrahedra: files, shapes, clean-up and point location."""
