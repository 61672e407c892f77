"""Reading meshes and grids, and writing stores, results and the report."""
