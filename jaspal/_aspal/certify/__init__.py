"""Tests that need extra work: second-order conditions, infeasibility and unboundedness.

The second-order check is in `second_order`. It builds a quadratic model (`local_model`), sets
limits for each variable (`limits`), solves for a Newton step or a direction of negative curvature
(`newton_equations`), corrects the active set (`active_sets`), and confirms by a line search that a
better point exists (`confirmation`).

The search for a certificate of infeasibility or unboundedness is in `diagnosis`. It minimises the
constraint violation, which `violation` defines, with the first-order method in `fista`.
"""
