"""AS-PAL, the adaptive proximal augmented Lagrangian method of Sujanani and Monteiro.

The problem is to minimise f(x) + h(x) subject to A(x) ∈ S, where f is smooth and h has a prox. The
letters are those of the paper: z is the prox centre, p the multipliers, λ (`lam`) the prox
stepsize, c the penalty parameter, ψ the objective of a subproblem, u its residual, w the
stationarity residual and r the constraint violation. "Effort" is work, counted in first-order
steps. Read the files in this order.

- What both variants share: `lagrangian`, `subproblem`, `proposal`, and their protocol in `variant`.
- The method of the paper: `paper`.
- The default variant: `default`, and the Newton steps in `newton`.
- Termination: `candidate`, `stopping`, the second-order check and the certificates in `certify`,
  and `tightening`.
- A whole solve: `setup`, `iteration` (one run) and `restarts` (the series of runs).
- The two drivers: `traced` under jit, vmap or grad, and `plain` with `engines` outside them.
"""
