"""What the built-in models share."""

import dataclasses
import math
from importlib import import_module
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

from builders.builder import Builder
from builders.rules.declarations import is_varied
from chains.errors import InvalidModel, NoClosedForm, UnstableModel
from chains.laws import TimeLaw
from chains.typing import LawLike

Formulas = TypeVar("Formulas")

# A parameter that is given as any `LawLike`, and kept as a `TimeLaw`. A frozen field has only one
# type, so this one lets anything in, and each model shows type checkers its own constructor.
if TYPE_CHECKING:
    LawField: TypeAlias = TimeLaw | Any
else:
    LawField = LawLike


class ClosedForm(Generic[Formulas]):
    """The member `closed_form` of a dataclass of parameters, from ``"module.Class"``.

    The formulas are named and not imported, so that the chain can never use what checks it.
    """

    def __init__(self, formulas: str) -> None:
        self._module, self._name = formulas.split(".")
        self.__doc__ = "The model's formulas, with the same methods and result fields."

    def __set_name__(self, owner: type, name: str) -> None:
        vars(self).setdefault("_owner", owner)  # a subclass may state it again

    def __get__(self, model: Any, kind: type | None = None) -> Formulas:
        if model is None:
            return self  # type: ignore[return-value]
        owner = vars(self)["_owner"]
        if is_varied(model, "closed_form"):
            raise NoClosedForm(
                f"{type(model).__name__} changes a rule of {owner.__name__}, so its formulas do "
                "not apply: check it with simulate() instead"
            )
        formulas = getattr(import_module(f"builders.closed_forms.{self._module}"), self._name)
        return formulas(**{f.name: getattr(model, f.name) for f in dataclasses.fields(owner)})


class BuiltIn(Builder):
    """A model to be mixed into a frozen dataclass of its parameters.

    It is solved from its rules, like any policy. It only adds the checks of its parameters, and
    the fields of its results. A subclass that overrides a rule has neither.
    """

    @property
    def load(self) -> float:
        """The work that is offered in a unit of time, as a share of what can be served."""
        raise NotImplementedError

    @property
    def _room(self) -> float:
        """The most customers that the system can hold."""
        return getattr(self, "capacity", None) or math.inf

    def _require_stable(self) -> None:
        if self._room == math.inf and self.load >= 1 and not is_varied(self, "_result"):
            raise UnstableModel(
                f"{self!r} has load {self.load:.6g}, so its queue grows without bound: a steady "
                "state needs a load below 1. transient() and build(max_level=...) still work"
            )

    def _keep(self, **parameters: Any) -> None:
        """Store checked parameters on the frozen instance."""
        for name, value in parameters.items():
            object.__setattr__(self, name, value)

    def _check_start(self, customers: int, busy: bool, most_idle: float = 0) -> None:
        """Refuse a start that the model has no state for."""
        low, high = (1, self._room) if busy else (0, most_idle)
        if not low <= customers <= high:
            raise InvalidModel(
                f"customers={customers} is not a possible start of {self!r}: "
                f"with busy={busy} it must lie in [{low}, {high:g}]"
            )
