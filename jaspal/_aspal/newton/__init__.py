"""Optional semismooth Newton steps on the subproblem of AS-PAL.

Begin with `newton_step`, which decides when to take a step. `directions` states the Newton system,
`curvature` is the Hessian, and `system` the interface to a linear solver. `dense` solves by a
factorisation. `matrix_free` solves by conjugate gradients, with one of the `preconditioners`:
`nystrom` or `eigenbasis`. `proximal_newton` minimises a model that includes h. The line searches
are `projected_search` for a polyhedral h, and `forward_backward_search` for any other.
"""
