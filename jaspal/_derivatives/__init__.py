"""Derivatives of a solution, by the implicit function theorem on its optimality conditions.

`implicit` holds the derivative rules. They differentiate one of three forms of the conditions: on
the active set (`polyhedral`, which `conic` and `faces` extend to cones), on the central path
(`smoothed`), or as a fixed point of a prox-gradient step (`fixed_point`). `saddle` solves the
linear system of the first two forms and `unstructured` that of the third, both through `verified`,
which gives NaN for an inaccurate result.
"""
