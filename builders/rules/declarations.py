"""What a model states about its rules, and when that no longer holds."""

from typing import Any

RULES = "start", "moves", "timer", "level", "customers", "busy", "departures"


def is_varied(model: Any, name: str, rules: tuple[str, ...] = RULES) -> bool:
    """Whether a subclass has overridden a rule since the class that states `name`."""
    kinds = type(model).__mro__
    for depth, owner in enumerate(kinds):
        if name in vars(owner) or name in vars(owner).get("__annotations__", ()):
            return any(
                rule in vars(kind) and getattr(kind, rule) is not getattr(owner, rule, None)
                for kind in kinds[:depth]
                for rule in rules
            )
    return False


def stated(model: Any, name: str) -> Any:
    """Return the member `name`, or None if there is none or it spoke of other rules."""
    return None if is_varied(model, name) else getattr(model, name, None)
