"""Running a model over a scene, block by block."""
