"""What the built-in models share."""

import dataclasses
from importlib import import_module
from typing import Any, ClassVar

from builders.results import SteadyState
from builders.rules.builder import Builder
from builders.rules.steady import Solved
from chains.errors import InvalidModel, NoClosedForm, UnstableModel

_RULES = "start", "moves", "timer", "level", "customers", "busy", "departures"


def formulas_of(model: Any, kind: Any) -> Any:
    """Load the formulas that the dataclass `kind` names, with the parameters of `model`.

    This is the only way from a model to its closed form, which its chain must never use.
    """
    module, name = kind._formulas.split(".")
    formulas = getattr(import_module(f"builders.closed_forms.{module}"), name)
    return formulas(**{f.name: getattr(model, f.name) for f in dataclasses.fields(kind)})


class BuiltIn(Builder):
    """A model with formulas, to be mixed into a frozen dataclass of its parameters.

    What is known about the model (its formulas, load and special results) is set aside once a
    subclass overrides a rule. The subclass is then solved like any user's policy.
    """

    _formulas: ClassVar[str]  # "module.Class" within builders.closed_forms
    _result: ClassVar[type[SteadyState]] = SteadyState

    @property
    def closed_form(self) -> Any:
        """The model's formulas, with the same methods and result fields."""
        original = self._original
        if self._varied:
            raise NoClosedForm(
                f"{type(self).__name__} changes a rule of {original.__name__}, so its formulas do "
                "not apply: check it with simulate() instead"
            )
        return formulas_of(self, original)

    @property
    def load(self) -> float:
        """The work that is offered in a unit of time, as a share of what can be served."""
        raise NotImplementedError

    @property
    def _always_stable(self) -> bool:
        return False

    @property
    def _load(self) -> float | None:
        if self._varied:
            return None
        return 0.0 if self._always_stable else self.load

    @property
    def _original(self) -> Any:
        return next(c for c in type(self).__mro__ if "_formulas" in vars(c))

    @property
    def _varied(self) -> bool:
        kind, original = type(self), self._original
        return any(getattr(kind, r, None) is not getattr(original, r, None) for r in _RULES)

    def _require_stable(self) -> None:
        if self._load is not None and self._load >= 1:
            raise UnstableModel(
                f"{self!r} has load {self._load:.6g}, so its queue grows without end: a steady "
                "state needs a load below 1. transient() and build(max_level=...) still work"
            )

    def _steady_state(self, solved: Solved) -> SteadyState:
        return SteadyState(solved) if self._varied else self._result(solved)

    def _keep(self, **parameters: Any) -> None:
        """Store checked parameters on the frozen instance."""
        for name, value in parameters.items():
            object.__setattr__(self, name, value)

    def _check_start(self, customers: int, busy: bool, most_idle: float, most: float) -> None:
        """Refuse a start that the model has no state for."""
        low, high = (1, most) if busy else (0, most_idle)
        if not low <= customers <= high:
            raise InvalidModel(
                f"customers={customers} is no {'busy' if busy else 'idle'} start of {self!r}: "
                f"with busy={busy} it must lie in [{low}, {high:g}]"
            )
