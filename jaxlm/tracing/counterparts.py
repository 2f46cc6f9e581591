"""The functions of NumPy and `scipy.special` that JAX is known to compute alike.

Whatever is not listed here stops a trace. That includes all that changes an argument in place, or
calls a function back with a part of an array. Some of JAX's special functions are right only on a
part of their domain; here they are NaN beyond it.

JAX lacks the Bessel functions J₀ and J₁. Up to |x| = 8, J_n(x)/xⁿ is a smooth function of x².
Beyond, J_n(x) = Re(h(x) e^{ix}) / √x, where h(x) = √x e^{−ix} H_n(x) is a smooth function of 1/x.
Both are fitted to SciPy's values at Chebyshev's points, to better than 1e-14.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from numpy.polynomial import chebyshev

from jaxlm.numerics import Array, HostArray

# Where the two series of a Bessel function meet.
_NEAR = 8.0
# The degree at which both series reach 1e-14.
_DEGREE = 16

# The ufuncs of `scipy.special` that JAX has under the same name.
_ALIKE = frozenset(
    """
    betainc boxcox boxcox1p cbrt dawsn entr erf erfc erfcinv erfcx erfinv exp1 exp2 expi expit expm1
    expn fresnel gamma gammainc gammaincc gammainccinv gammaincinv gammaln gammasgn i0 i0e i1 i1e
    kl_div log1p log_ndtr loggamma logit ndtr ndtri ndtri_exp owens_t rel_entr round sici spence
    wofz xlog1py xlogy
    """.split()
)


def special_counterpart(name: str) -> Callable[..., Array] | None:
    """A function of `scipy.special` in JAX, or None if none is known to be the same."""
    if name not in _ALIKE:
        return _ADAPTED.get(name)
    return getattr(jax.scipy.special, name, None) or getattr(jnp, name, None)


@cache
def _bessel_series(order: int) -> tuple[HostArray, HostArray, HostArray]:
    """The Chebyshev series of J_n(x)/xⁿ, and of the real and imaginary parts of h."""
    from scipy.special import hankel1e, jv

    t = chebyshev.chebpts1(4 * _DEGREE)
    small, large = _NEAR * np.sqrt((t + 1) / 2), 2 * _NEAR / (t + 1)
    near, far = jv(order, small) / small**order, np.sqrt(large) * hankel1e(order, large)
    series = chebyshev.chebfit(t, np.column_stack([near, far.real, far.imag]), _DEGREE)
    return series[:, 0], series[:, 1], series[:, 2]


def _clenshaw(series: HostArray, t: Array) -> Array:
    last = before = 0 * t
    for coefficient in series[:0:-1].tolist():
        last, before = coefficient + 2 * t * last - before, last
    return float(series[0]) + t * last - before


def _bessel(order: int, x: Array) -> Array:
    near, real, imaginary = _bessel_series(order)
    is_near = jnp.abs(x) <= _NEAR
    small, large = jnp.where(is_near, x, 0), jnp.where(is_near, _NEAR, jnp.abs(x))
    t = 2 * _NEAR / large - 1
    wave = _clenshaw(real, t) * jnp.cos(large) - _clenshaw(imaginary, t) * jnp.sin(large)
    return jnp.where(
        is_near,
        _clenshaw(near, 2 * (small / _NEAR) ** 2 - 1) * small**order,
        wave * jax.lax.rsqrt(large) * jnp.sign(x) ** order,
    )


def _voigt_profile(x: Array, sigma: Array, gamma: Array) -> Array:
    width = jnp.where(sigma == 0, 1, sigma)
    w = jax.scipy.special.wofz((x + 1j * gamma) / (width * 2**0.5))
    lorentzian = gamma / (math.pi * jnp.where(sigma == 0, x**2 + gamma**2, 1))
    return jnp.where(sigma == 0, lorentzian, jnp.real(w) / (width * math.sqrt(2 * math.pi)))


def _only_where(
    is_right: Callable[..., Array], function: Callable[..., Array]
) -> Callable[..., Array]:
    return lambda *given: jnp.where(is_right(*given), function(*given), np.nan)


def _hyp1f1(a: Array, b: Array, x: Array) -> Array:
    """Kummer's transformation leaves a series whose terms hardly cancel."""
    a, size = jnp.where(x < 0, b - a, a), jnp.where(x < 0, -x, x)
    is_right = (b > 0) & (size < 100) & (a < 25) & (a * size > -25)
    series = jax.scipy.special.hyp1f1(a, b, jnp.where(is_right, size, 0))
    return jnp.where(is_right, series * jnp.exp(jnp.where(x < 0, x, 0)), np.nan)


def _suits_hyp2f1(a: Array, b: Array, c: Array, x: Array) -> Array:
    return (c > 0) & (jnp.abs(x) < 0.9) & ((jnp.abs(a) + jnp.abs(b)) * jnp.abs(x) < 6)


def _are_positive(a: Array, b: Array) -> Array:
    return (a > 0) & (b > 0)


_ADAPTED: dict[str, Callable[..., Array]] = {
    "beta": _only_where(_are_positive, jax.scipy.special.beta),
    "betaln": _only_where(_are_positive, jax.scipy.special.betaln),
    "hyp1f1": _hyp1f1,
    "hyp2f1": _only_where(_suits_hyp2f1, jax.scipy.special.hyp2f1),
    "j0": partial(_bessel, 0),
    "j1": partial(_bessel, 1),
    "poch": _only_where(lambda z, m: _are_positive(z, z + m), jax.scipy.special.poch),
    "psi": jax.scipy.special.digamma,
    "voigt_profile": _voigt_profile,
}

# NumPy's functions and methods that may return their first argument, or a view of it.
VIEWS = frozenset(
    """
    T array_split astype atleast_1d atleast_2d atleast_3d broadcast_arrays broadcast_to diag
    diagonal dsplit einsum expand_dims flip fliplr flipud hsplit imag mT matrix_transpose meshgrid
    moveaxis ravel real reshape rollaxis rot90 split squeeze swapaxes transpose unstack vsplit
    """.split()
)
# NumPy's functions and methods that return new arrays, or describe an array.
_COPIES = frozenset(
    """
    all allclose amax amin angle any append apply_along_axis apply_over_axes argmax argmin
    argpartition argsort around array_equal array_equiv average bincount block can_cast choose clip
    column_stack compress concatenate conj conjugate convolve copy corrcoef correlate count_nonzero
    cov cross cumprod cumsum cumulative_prod cumulative_sum delete diag_indices_from diagflat diff
    digitize dot dstack dtype ediff1d empty_like extract flatten full_like geomspace gradient
    histogram histogram2d histogram_bin_edges histogramdd hstack i0 inner insert interp isclose
    iscomplex iscomplexobj isin isneginf isposinf isreal isrealobj item itemsize ix_ kron lexsort
    linspace logspace max mean median min nan_to_num nanargmax nanargmin nancumprod nancumsum nanmax
    nanmean nanmedian nanmin nanpercentile nanprod nanquantile nanstd nansum nanvar nbytes ndim
    ones_like outer pad partition percentile poly polyadd polyder polydiv polyfit polyint polymul
    polysub polyval prod ptp quantile repeat resize result_type roll roots round searchsorted select
    shape sinc size sort sort_complex stack std sum take take_along_axis tensordot tile tolist trace
    trapezoid tril tril_indices_from triu triu_indices_from unwrap vander var vdot vstack where
    zeros_like

    cholesky cond det eig eigh eigvals eigvalsh inv lstsq matmul matrix_norm matrix_power
    matrix_rank multi_dot norm pinv qr slogdet solve svd svdvals tensorinv tensorsolve vecdot
    vector_norm

    fft fft2 fftn fftshift hfft ifft ifft2 ifftn ifftshift ihfft irfft irfft2 irfftn rfft rfft2
    rfftn
    """.split()
)
# Unlike the functions of these names, the methods change their array.
_IN_PLACE = frozenset({"partition", "resize", "sort"})
_MODULES = {"numpy": jnp, "numpy.fft": jnp.fft, "numpy.linalg": jnp.linalg}


class NoCounterpartError(TypeError):
    """JAX has no way to do what NumPy was asked for."""


def counterpart(function: Callable[..., object]) -> Callable[..., Array]:
    """JAX's version of a ufunc or a function of NumPy."""
    name, found = function.__name__, None
    if isinstance(function, np.ufunc):
        is_numpys = getattr(np, name, None) is function
        found = getattr(jnp, name, None) if is_numpys else special_counterpart(name)
    elif function.__module__ in _MODULES and name in VIEWS | _COPIES:
        found = getattr(_MODULES[function.__module__], name, None)
    if found is None:
        raise NoCounterpartError(f"JAX has no {name} that is known to be the same")
    return found


def require_attribute(name: str) -> None:
    """Raise unless a JAX array has this attribute or method as NumPy's do. `at` is JAX's own."""
    if hasattr(np.ndarray, name) and (name in _IN_PLACE or name not in VIEWS | _COPIES):
        raise NoCounterpartError(f"a traced array has no .{name} that is known to be the same")
