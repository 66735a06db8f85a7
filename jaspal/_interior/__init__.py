"""A regularised primal-dual interior-point method with an active-set finish.

Start with `state`, which describes the phases, and `iteration`, which is the body of the loop.

Notation: v is x followed by the constraint values, and y has a multiplier for each entry of v. Each
entry has an interval or a term weight·|v|; see `jaspal._problem.intervals`. H is the Hessian of the
Lagrangian and J the Jacobian of the constraints. The "size" of an entry is its typical magnitude,
and a "scaled" quantity is measured in these sizes; see `metric`. The "shift" is the inertia
correction that is added to H.
"""
