"""Douglas–Rachford steps and an active-set polish for batches of small convex QPs."""
