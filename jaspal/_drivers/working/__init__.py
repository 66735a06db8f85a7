"""The first stage for a large separable term: barrier steps on few variables at a time."""
