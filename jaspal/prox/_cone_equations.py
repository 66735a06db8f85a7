"""The scalar equations of the projections on the exponential cone and on the power cone.

Each equation comes with its slope, so that NumPy can solve it too. No entry of the point may exceed
1 in magnitude.
"""

from jax import Array

from jaspal._backend import xp


def exponential(rho: Array, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
    """The residual for the exponential cone (Friberg, 2023), and its slope in ρ.

    The residual is 0 if the point lies in the plane spanned by the boundary ray (ρ, 1, exp ρ) and
    the normal to the cone along that ray. It is multiplied by exp(−|ρ|) to avoid overflow.
    """
    is_positive = rho > 0
    small = xp.exp(xp.where(is_positive, -rho, rho))
    square, before = small * small, rho - 1
    up, down = xp.where(is_positive, 1, square), xp.where(is_positive, square, 1)
    rising, falling, height = (before * x + y) * up, (x - rho * y) * down, z * small
    level = (rho * before + 1) * height
    of_factors = xp.where(is_positive, 2 * falling + level, 2 * rising - level)
    return rising - falling - level, x * up + y * down - (rho + before) * height + of_factors


def _log_positive_root(x: Array, log_right_side: Array) -> tuple[Array, Array]:
    """log u for the positive root u of u(u − x) = exp(log_right_side), and the slope of log u."""
    is_positive, radical = x > 0, xp.hypot(x, 2 * xp.exp(log_right_side / 2))
    total = xp.log((radical + xp.where(is_positive, x, -x)) / 2)
    return xp.where(is_positive, total, log_right_side - total), (1 - x / radical) / 2


def power(
    w: Array, x: Array, y: Array, log_z: Array, alpha: Array
) -> tuple[Array, Array, Array, Array]:
    """The residual for the power cone (Hien, 2015), its slope in w, log u and log v.

    The candidate projection is (u, v, ±r), where r = sigmoid(w)·|z|, u(u − x) = alpha·r(|z| − r),
    and v(v − y) = (1 − alpha)·r(|z| − r). The residual is 0 if the candidate is on the boundary.
    """
    is_positive, beta = w > 0, 1 - alpha
    log_share = xp.where(is_positive, 0, w) - xp.log1p(xp.exp(xp.where(is_positive, -w, w)))
    log_r, share = log_z + log_share, xp.exp(log_share)
    log_product = 2 * log_r - w
    log_u, u_slope = _log_positive_root(x, xp.log(alpha) + log_product)
    log_v, v_slope = _log_positive_root(y, xp.log(beta) + log_product)
    slope = 1 - share + (2 * share - 1) * (alpha * u_slope + beta * v_slope)
    return log_r - alpha * log_u - beta * log_v, slope, log_u, log_v
