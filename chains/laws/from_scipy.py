"""``scipy.stats`` distributions as laws: our own where the family is the same, else wrapped."""

from __future__ import annotations

import copy
import copyreg
import math
import pickle
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from chains.errors import InvalidModel
from chains.laws import parameters
from chains.laws.base import Array, ArrayFunction
from chains.laws.discrete import Discrete, Geometric
from chains.laws.gamma import Erlang, Exponential, Gamma
from chains.laws.long_tailed import LogNormal, Pareto, Weibull
from chains.laws.mixture import Mixture
from chains.laws.shifted import Shifted
from chains.laws.time_law import TimeLaw, by_value
from chains.laws.uniform import Uniform
from chains.laws.wrapped import IntegratedDensity, Source, WrappedDensity, WrappedLattice

_LARGEST_TABLE = 1_000_000
_FAMILY = stats.rv_continuous | stats.rv_discrete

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


def _whole_state(variable: Any) -> tuple[Any, ...]:
    return object.__new__, (type(variable),), vars(variable)


# Left to itself, a pickled or copied Normal(mu, sigma) comes back as the standard normal law.
copyreg.pickle(stats.Normal, _whole_state)


def from_scipy(given: Any) -> TimeLaw:
    """The law of a frozen distribution, or of one of SciPy's newer random variables."""
    if hasattr(given, "iccdf"):
        return _random_variable(given)
    # Freezing would build the family anew, without the attributes that its user has set.
    if isinstance(given, _FAMILY) and not given.shapes:
        family, args, named = given, (), {}
    elif isinstance(getattr(given, "dist", None), _FAMILY):
        family, args, named = given.dist, given.args, given.kwds
    else:
        raise InvalidModel(
            f"scipy.stats.{getattr(given, 'name', type(given).__name__)} is not a frozen"
            " distribution of one number; give its parameters, as in scipy.stats.gamma(2, scale=3)"
        )
    values = dict(zip([*_shape_names(family), "loc", "scale"], args, strict=False)) | named
    text = _call(family, *args, **named)
    with np.errstate(all="ignore"):
        _check_support(given, text)
    shapes = [values[name] for name in _shape_names(family)]
    loc, scale = float(values.get("loc", 0)), float(values.get("scale", 1))
    if isinstance(family, stats.rv_continuous):
        return _continuous(family, [float(shape) for shape in shapes], loc, scale, text)
    if hasattr(family, "xk"):
        return Discrete(family.xk + loc, family.pk)
    if type(family) is type(stats.geom) and loc == 0:
        return Geometric(*shapes)
    return _lattice(_frozen(family, shapes, text), loc)


def _shape_names(family: Any) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()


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
        unshifted = _frozen(family, shapes, _call(family, *shapes, scale=scale), scale=scale)
        law = _density(unshifted, scale * _corners(family, shapes))
    else:
        source = _frozen(family, shapes, text, loc=loc, scale=scale)
        return _density(source, loc + scale * _corners(family, shapes))
    return Shifted(law, loc) if loc else law


def _density(source: Source, corners: np.ndarray) -> TimeLaw:
    if source.has_formula or source.stock is not None:
        return WrappedDensity(source, tuple(corners))
    law = IntegratedDensity(source, tuple(corners))
    return WrappedDensity(source, tuple(corners)) if law._has_outer_pole else law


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


def _frozen(family: Any, shapes: list[Any], text: str, **placement: float) -> Source:
    named = _copied(dict(zip(_shape_names(family), shapes, strict=True))) | placement
    is_stock = type(family) is type(getattr(stats, family.name, None))
    family = getattr(stats, family.name) if is_stock else _copied(family)
    continuous = isinstance(family, stats.rv_continuous)
    base = stats.rv_continuous if continuous else stats.rv_discrete

    def defines(*names: str) -> bool:
        kind = type(family)
        return any(n in vars(family) or getattr(kind, n) is not getattr(base, n) for n in names)

    names = "pdf" if continuous else "pmf", "cdf", "sf", "ppf", "isf", "moment"
    mass, cdf, sf, ppf, isf, moment = (partial(getattr(family, name), **named) for name in names)
    if not continuous and defines("_sf") and not defines("_pmf", "pmf"):
        mass = partial(_drop, sf)
    # The moments of a histogram are differences of powers, which cancel for a narrow bin.
    states_moments = defines("_stats", "_munp") and not isinstance(family, stats.rv_histogram)
    return Source(
        text,
        tuple(map(float, family.support(**named))),
        *(mass, cdf, sf, ppf, isf, moment),
        stock=(family.name, by_value(named)) if is_stock else None,
        has_formula=defines("_cdf", "cdf") if continuous else defines("_sf"),
        stated_moments=(1, 2) if states_moments else (),
    )


def _drop(sf: ArrayFunction, k: Array) -> Array:
    """The pmf from the tail, where SciPy would take it from the cdf."""
    return sf(k - 1) - sf(k)


def _copied(given: Any) -> Any:
    """A copy that later changes to the original do not reach, if one can be made."""
    try:
        return copy.deepcopy(given)
    except (TypeError, pickle.PicklingError):  # it holds a lock or a file, say
        return given


def _random_variable(given: Any) -> TimeLaw:
    text = " ".join(str(given).split())
    _check_support(given, text)
    if isinstance(given, stats.Mixture):
        held = np.flatnonzero(given.weights)
        probs = parameters.probabilities("weights", given.weights[held], len(held), "components")
        return Mixture([_random_variable(given.components[i]) for i in held], probs)
    discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(given).__mro__)
    mass = given.pmf if discrete else given.pdf
    methods = mass, given.cdf, given.ccdf, given.icdf, given.iccdf, given.moment
    ends = tuple(map(float, given.support()))
    inside = max(ends[0], 0.0) + min((ends[1] - max(ends[0], 0.0)) / 2, 1.0)
    source = Source(
        text,
        ends,
        *methods,
        has_formula=any(_is_formula(tail, inside) for tail in (given.cdf, given.ccdf)),
        stated_moments=tuple(n for n in (1, 2) if _is_formula(given.moment, n)),
    )
    return _lattice(source) if discrete else _density(source, np.empty(0))


def _is_formula(method: Callable[..., Any], argument: float) -> bool:
    try:
        with np.errstate(all="ignore"):
            return method(argument, method="formula") is not None
    except NotImplementedError:
        return False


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
