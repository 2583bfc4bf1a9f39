"""From the words on the command line to states."""

import math

import numpy as np

from chains import ChainError
from chains.chain import Chain
from chains.parsing.names import name_from
from chains.parsing.numerals import number


def selected(chain: Chain, words: list[str], flag: str) -> np.ndarray:
    """Return the mask of the states that any of the words names."""
    mask = np.zeros(len(chain), bool)
    for word in words:
        if (named := _named(chain, word)) is None:
            labels = f" or a label of {list(chain.labels)}" if chain.labels else ""
            raise ChainError(
                f"{flag} {word!r} is unknown: give a state of {chain.states!r}{labels}"
            )
        mask |= named
    if not mask.any():
        raise ChainError(f"{flag} {' '.join(words)} matches no state: choose another")
    return mask


def start_vector(chain: Chain, words: list[str] | None) -> np.ndarray:
    """Return the initial distribution: even over the states named, unless they have weights."""
    if not words and not np.any(chain.labels.get("init", False)):
        raise ChainError(f"no state is labelled init: give --initial, one of {chain.states!r}")
    pairs = [word.rpartition(":")[::2] for word in words or []]
    if words and all(
        _named(chain, word) is None and state and not math.isnan(number(weight))
        for word, (state, weight) in zip(words, pairs, strict=True)
    ):
        vector = np.zeros(len(chain))
        for state, weight in pairs:
            mask = selected(chain, [state], "--initial")
            vector[mask] += number(weight) / mask.sum()
        return vector
    mask = selected(chain, words, "--initial") if words else chain.labels["init"]
    return np.asarray(mask / mask.sum())


def _named(chain: Chain, word: str) -> np.ndarray | None:
    """A state's own name comes first, then a label, a condition, a position and a list."""
    states = chain.states
    spelled = word.replace("true", "True").replace("false", "False")
    for name in word, name_from(word)[0], name_from(spelled)[0]:
        if name in states:
            return np.arange(len(chain)) == states.index(name)
    if word in chain.labels:
        return chain.labels[word]
    if word.startswith("not:"):
        return None if (others := _named(chain, word[4:])) is None else ~others
    conditions = [part.strip().partition("=")[::2] for part in spelled.split(",")]
    if all(field in states.fields and value for field, value in conditions):
        return states.matching(**{field: name_from(value)[0] for field, value in conditions})
    # PRISM numbers its states even where they have variables.
    if isinstance(states[0], tuple) and type(position := name_from(word)[0]) is int:
        return np.arange(len(chain)) == position if 0 <= position < len(chain) else None
    # Among tuples, "1,0" would be misread as two positions.
    if "," in word and isinstance(states[0], tuple):
        return None if word.startswith("(") else _named(chain, f"({word})")
    if "," in word:
        masks = [
            mask for part in word.split(",") if (mask := _named(chain, part.strip())) is not None
        ]
        return np.logical_or.reduce(masks) if len(masks) > word.count(",") else None
    return None
