"""The drivers that run a plan: in a plain call, or as one compiled program."""
