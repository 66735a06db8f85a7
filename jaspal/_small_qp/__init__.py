"""Douglas–Rachford steps for batches of small convex QPs, with or without cones."""
