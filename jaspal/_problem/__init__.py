"""The problem as the method sees it: checked input, operators and scaling."""
