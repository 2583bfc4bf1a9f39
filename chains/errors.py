"""The errors of the engine. A message gives the value at fault, the cause and the remedy."""


class ChainError(ValueError):
    """The base of every error that queuechains raises on purpose. It is a ``ValueError``.

    Examples
    --------
    >>> from queuechains import Exponential
    >>> Exponential(1).ppf(2)
    Traceback (most recent call last):
        ...
    chains.errors.ChainError: q = 2 is not a probability; it must lie in [0, 1]
    """


class InvalidChain(ChainError):
    """A matrix, its labels or its file does not describe a Markov chain.

    Examples
    --------
    >>> from queuechains import DTMC
    >>> DTMC([[0.5, 0.4], [0, 1]])
    Traceback (most recent call last):
        ...
    chains.errors.InvalidChain: the row of state 0 sums to 0.9, not 1; ...
    """


class InvalidModel(ChainError):
    """A parameter is out of range, or a rule is faulty.

    Examples
    --------
    >>> from queuechains import Exponential
    >>> Exponential(rate=-1)
    Traceback (most recent call last):
        ...
    chains.errors.InvalidModel: rate = -1 is not allowed: ...
    """


class UnstableModel(ChainError):
    """The model has no steady state, because its queue grows without bound.

    Examples
    --------
    >>> from queuechains import MG1
    >>> MG1(arrival_rate=2, service=1).stationary()
    Traceback (most recent call last):
        ...
    chains.errors.UnstableModel: MG1(...) has load 2, ...
    """


class NotUnique(ChainError):
    """The long-run behaviour depends on the start, and none was given.

    Examples
    --------
    >>> from queuechains import DTMC, stationary
    >>> stationary(DTMC([[1, 0], [0, 1]]))
    Traceback (most recent call last):
        ...
    chains.errors.NotUnique: the chain has 2 closed classes ...
    """


class ToleranceNotMet(ChainError):
    """The result cannot be computed as accurately as was asked.

    Examples
    --------
    >>> from queuechains import CTMC, stationary
    >>> stationary(CTMC([[0, 3], [1, 0]]), tol=1e-20)
    Traceback (most recent call last):
        ...
    chains.errors.ToleranceNotMet: tol=1e-20 is below the rounding error ...
    """


class TooLarge(ChainError):
    """The work would exceed one of the `limits`.

    Examples
    --------
    >>> from queuechains import DTMC, limits
    >>> with limits(states=2):
    ...     DTMC([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
    Traceback (most recent call last):
        ...
    chains.errors.TooLarge: ... needs 3 states, and the limit is 2: ...
    """


class NoClosedForm(ChainError):
    """No formula is known for what was asked.

    Examples
    --------
    >>> from queuechains import MG1
    >>> MG1(0.5, 1.0, capacity=3).closed_form.transient(1)
    Traceback (most recent call last):
        ...
    chains.errors.NoClosedForm: no closed form is known for ...
    """


class MissingMeasure(ChainError, AttributeError):
    """A result cannot give the field that was asked for."""


class ChainWarning(UserWarning):
    """The input was repaired, or a number may be misread. The message says how.

    Examples
    --------
    To turn every such repair into an error:

    >>> import warnings
    >>> from queuechains import DTMC, ChainWarning
    >>> with warnings.catch_warnings(action="error", category=ChainWarning):
    ...     DTMC.fit([["new", "sold"]])
    Traceback (most recent call last):
        ...
    chains.errors.ChainWarning: no move out of ... was observed, ...
    """
