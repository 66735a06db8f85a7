"""The internal form of a problem: checked input, functions, their derivatives, and scaling."""
