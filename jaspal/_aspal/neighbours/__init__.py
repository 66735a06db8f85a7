"""The search among the neighbours of a stationary point, for a nonconvex h.

With `L0` or `Cardinality`, the minimiser on any support is stationary (Beck and Eldar, 2013), and a
short step or a large penalty parameter keeps the iterates on the support that they have. So before
a solve ends, `search` tries long prox steps (`long_steps`) and exchanges of entries (`exchanges`).
"""
