"""AS-PAL: its state, its outer iteration, and the two ways to choose its steps."""
