"""AS-PAL as Sujanani and Monteiro ran it, which `Options.paper` selects.

`outer` has the four steps, `adap_fista` solves the subproblem, and `schedule` adjusts λ and c.
"""
