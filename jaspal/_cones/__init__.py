"""The cones of the interior method. Start with `protocol`, which every cone implements.

`second_order`, `semidefinite`, `exponential` and `power` each hold one cone, and `norms` holds the
Euclidean norm and its ball. `product` joins the cones of a problem, and `of_terms` finds them.
"""
