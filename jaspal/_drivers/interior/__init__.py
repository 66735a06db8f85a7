"""The solve of a problem whose Newton systems are factorised: one flat loop of `iteration`."""
