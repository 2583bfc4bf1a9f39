"""``scipy.stats`` distributions as laws: our own where the family is the same, else wrapped."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from chains.errors import InvalidModel
from chains.laws.discrete import Discrete, Geometric
from chains.laws.gamma import Erlang, Exponential, Gamma
from chains.laws.long_tailed import LogNormal, Pareto, Weibull
from chains.laws.shifted import Shifted
from chains.laws.time_law import TimeLaw
from chains.laws.uniform import Uniform
from chains.laws.wrapped import Source, WrappedDensity, WrappedLattice

_LARGEST_TABLE = 1_000_000

# Each takes SciPy's shape parameters, then its scale.
_SAME_FAMILY: dict[type, Callable[..., TimeLaw]] = {
    type(stats.expon): lambda scale: Exponential(1 / scale),
    type(stats.gamma): lambda a, scale: _gamma(a, 1 / scale),
    type(stats.erlang): lambda a, scale: _gamma(a, 1 / scale),
    type(stats.chi2): lambda df, scale: _gamma(df / 2, 0.5 / scale),
    type(stats.lognorm): lambda s, scale: LogNormal(math.log(scale), s),
    type(stats.gibrat): lambda scale: LogNormal(math.log(scale), 1),
    type(stats.weibull_min): Weibull,
    type(stats.rayleigh): lambda scale: Weibull(2, math.sqrt(2) * scale),
    type(stats.pareto): Pareto,
}


def from_scipy(given: Any) -> TimeLaw:
    """The law of a frozen distribution, or of one of SciPy's newer random variables."""
    if hasattr(given, "iccdf"):
        return _random_variable(given)
    if isinstance(given, stats.rv_continuous | stats.rv_discrete) and not given.shapes:
        given = given()
    if not isinstance(getattr(given, "dist", None), stats.rv_continuous | stats.rv_discrete):
        raise InvalidModel(
            f"scipy.stats.{getattr(given, 'name', type(given).__name__)} is not a frozen"
            " distribution of one number; give its parameters, as in scipy.stats.gamma(2, scale=3)"
        )
    family = given.dist
    names = (family.shapes or "").replace(",", " ").split()
    values = dict(zip([*names, "loc", "scale"], given.args, strict=False)) | given.kwds
    text = _call(family, *given.args, **given.kwds)
    with np.errstate(all="ignore"):
        _check_support(given, text)
    shapes = [values[name] for name in names]
    loc, scale = float(values.get("loc", 0)), float(values.get("scale", 1))
    if isinstance(family, stats.rv_continuous):
        return _continuous(family, [float(shape) for shape in shapes], loc, scale, text)
    if hasattr(family, "xk"):
        return Discrete(family.xk + loc, family.pk)
    if type(family) is type(stats.geom) and loc == 0:
        return Geometric(*shapes)
    return _lattice(_frozen(family(*shapes), text), loc)


def _call(family: Any, *shapes: Any, **named: Any) -> str:
    shown = [*map(str, shapes), *(f"{name}={value}" for name, value in named.items())]
    return f"scipy.stats.{family.name}({', '.join(shown)})"


def _gamma(shape: float, rate: float) -> Gamma:
    if shape == 1:
        return Exponential(rate)
    return Erlang(int(shape), rate) if shape.is_integer() else Gamma(shape, rate)


def _continuous(family: Any, shapes: list[float], loc: float, scale: float, text: str) -> TimeLaw:
    if type(family) is type(stats.uniform):
        return Uniform(loc, loc + scale)
    law: TimeLaw
    if type(family) in _SAME_FAMILY and loc >= 0:
        law = _SAME_FAMILY[type(family)](*shapes, scale)
    elif loc > 0 and family.support(*shapes)[0] == 0:
        # Measured from the start of the support, a pole there keeps its digits.
        unshifted = _frozen(family(*shapes, scale=scale), _call(family, *shapes, scale=scale))
        law = WrappedDensity(unshifted, tuple(scale * _corners(family, shapes)))
    else:
        source = _frozen(family(*shapes, loc=loc, scale=scale), text)
        return WrappedDensity(source, tuple(loc + scale * _corners(family, shapes)))
    return Shifted(law, loc) if loc else law


def _corners(family: Any, shapes: list[float]) -> np.ndarray:
    """The points inside the support where a family's standard density is not smooth."""
    if isinstance(family, stats.rv_histogram):
        return np.asarray(family._histogram[1], dtype=float)
    if family.name in ("triang", "trapezoid"):
        return np.array(shapes)
    if family.name == "irwinhall":
        return np.arange(shapes[0])
    return np.array([1.0] if family.name == "loglaplace" else [])


def _lattice(source: Source, shift: float = 0.0) -> TimeLaw:
    law = WrappedLattice(source, shift)
    low, high = law.support()
    if high - low > _LARGEST_TABLE:
        return law
    values = low + np.arange(round(high - low) + 1)
    return Discrete(values, law.pmf(values))


def _frozen(given: Any, text: str) -> Source:
    mass = given.pdf if isinstance(given.dist, stats.rv_continuous) else given.pmf
    methods = mass, given.cdf, given.sf, given.ppf, given.isf, given.moment
    return Source(text, tuple(map(float, given.support())), *methods)


def _random_variable(given: Any) -> TimeLaw:
    text = " ".join(str(given).split())
    _check_support(given, text)
    discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(given).__mro__)
    mass = given.pmf if discrete else given.pdf
    methods = mass, given.cdf, given.ccdf, given.icdf, given.iccdf, given.moment
    source = Source(text, tuple(map(float, given.support())), *methods)
    return _lattice(source) if discrete else WrappedDensity(source)


def _check_support(given: Any, text: str) -> None:
    low, high = given.support()
    if np.ndim(low) or np.ndim(high):
        raise InvalidModel(f"{text} has arrays for parameters; give one number for each")
    if not low <= high or low == math.inf:
        raise InvalidModel(f"{text} has parameters outside the range that SciPy allows")
    if low < 0 and (negative := given.cdf(-np.finfo(float).tiny)) != 0:
        raise InvalidModel(
            f"{text} is negative with probability {negative:.3g}, and a time must lie in [0, inf);"
            " use a truncated law, such as scipy.stats.truncnorm"
        )
