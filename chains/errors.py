"""The errors of the engine. A message gives the value at fault, the cause and the remedy."""


class ChainError(ValueError):
    """Base of every error that the engine raises on purpose."""


class InvalidChain(ChainError):
    """A matrix, its labels or its file does not describe a Markov chain."""


class InvalidModel(ChainError):
    """A parameter is out of range, or a rule is faulty."""


class UnstableModel(ChainError):
    """The model has no steady state: its queue grows without end."""


class NotUnique(ChainError):
    """The long-run behaviour depends on the start, and none was given."""


class ToleranceNotMet(ChainError):
    """The result cannot be computed as accurately as was asked."""


class TooLarge(ChainError):
    """The work would pass one of the `limits`."""


class NoClosedForm(ChainError):
    """No formula is known for what was asked."""


class MissingMeasure(ChainError, AttributeError):
    """A result cannot give the field that was asked for."""


class ChainWarning(UserWarning):
    """Input was repaired, or a number may be misread; the message says how."""
