"""The default variant of AS-PAL: one flat loop, with one value and gradient in each pass.

The loop minimises Φ = L_c(·, p) + ‖· − z‖²/2λ, which is the paper's ψ divided by λ. A pass tries
one point (`trial`), along a `quasi_newton` or a spectral direction. It also decides whether the
outer iteration has ended, in which case the next pass first updates z, p, λ and c
(`outer_update`). `loop` runs the passes, and connects them to the termination test and to Newton
steps. Begin with `state`.
"""
