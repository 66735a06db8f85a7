"""Semidefinite programs in the factor Y of X = YYᵀ, for `semidefinite` and `max_cut`.

The program is to minimise ⟨C, X⟩ subject to 𝒜(X) = b, X ⪰ 0 and tr X ≤ τ. For any multipliers y,
with the dual slack S = C + 𝒜*(y), weak duality gives the lower bound

    −⟨b, y⟩ + τ·min(0, λ), where λ is the least eigenvalue of S.

`rounds` solves for Y at a fixed rank (Burer and Monteiro, 2003), and compares the value with that
bound, for which `spectrum` bounds λ from below. While the gap is open, it either solves more
accurately or has `columns` add eigenvectors of S to Y, as in HALLaR (Monteiro, Sujanani and
Cifuentes, 2024). Begin with `relaxation`, which says what a model supplies.
"""
