"""Files of meshes and skeletons."""
