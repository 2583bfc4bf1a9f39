"""What the words of a heading say: which side comes first, and what a column holds."""

import re
from enum import IntEnum


class Side(IntEnum):
    """When the states under a heading were seen. Of two sides, the lower is the origin."""

    PREVIOUS = -2
    FROM = -1
    CURRENT = 0
    TO = 1


def _lookup(words: dict) -> dict:
    return {word: meaning for meaning, text in words.items() for word in text.split()}


_SIDES: dict[str, Side] = _lookup(
    {
        Side.PREVIOUS: "previous prev prior preceding last lag lagged before old former earlier "
        "yesterday t-1 vorher anterior précédent",
        Side.FROM: "from source src origin orig start starting initial i row tail var1 "
        "von van de desde",
        Side.CURRENT: "current curr now present today t s",
        Side.TO: "to target tgt dst dest destination end ending final j col column head var2 "
        "next following after new later tomorrow t+1 nach nachher naar vers à hacia siguiente "
        "suivant",
    }
)
# These also head times and row numbers, or name states.
_WEAK = re.compile("start|end|initial|final|i|j|row|col|column|head|tail|old|new|last|t|s")
_STATE_WORDS = {"state", "states", "status", "rating", "class", "category", "grade", "stage"}
_STATE_WORDS |= {"zustand", "estado", "état"}
_FILLERS = _STATE_WORDS | {"transition", "node", "id", "of", "the", "at", "in", "rows", "columns"}
_CONTENTS: dict[str, str] = _lookup(
    {
        "dtmc": "probability probabilities prob p pr chance percent percentage pct",
        "ctmc": "rate rates intensity q lambda",
        "weight": "value val weight w x count counts n freq frequency data flow flows "
        "trips transitions moves cases share proportion anzahl",
        "action": "action choice decision",
        "subject": "id pid uid index idx no nr obs observation record subject patient person "
        "individual customer user firm company loan account session seq sequence case event trial",
        "time": "time timestamp date year quarter month week day hour period step wave visit age "
        "duration jahr datum zeit año année",
        "other": "cost reward price distance",
    }
)
WEIGHTS = ("dtmc", "ctmc", "weight")
_TITLE = re.compile(r"\b(matri[xcz]|probabilit|markov|(transitions|chain|model)\b)|[:=]$", re.I)
_POINTS_RIGHT, _POINTS_DOWN = re.compile(r"→|⇒|\bcol", re.I), re.compile(r"↓|⇓|\brow", re.I)
_CORNER_GAPS = (
    r"\s*[\\/|]+\s*",
    r"(?<=.[→↓])\s*(?=\w)",
    r"(?<=\w)\s+(?=[→↓]\s*\w)",
    r"(?i)(?<=\S)[\s_-]+(?=from\b)",
)
_FIRST_YEAR = 1900


def side_of(heading: str) -> Side | None:
    """Return the side that a heading such as "From state" or "nextState" stands for."""
    words = _words(heading)
    sides = {_SIDES[word] for word in words if word in _SIDES}
    sides = sides - {Side.CURRENT} or sides
    if not sides:
        return Side.CURRENT if names_states(heading) else None
    return sides.pop() if len(sides) == 1 else None


def names_states(heading: str) -> bool:
    """Whether the heading is "state" or a word like it, and says no more."""
    return not _STATE_WORDS.isdisjoint(words := _words(heading)) and _FILLERS.issuperset(words)


def is_weak(heading: str) -> bool:
    """Whether the heading's word for a side has other common uses."""
    return bool(_WEAK.fullmatch(heading.lower()))


def topic_of(heading: str) -> list[str]:
    """Return the words that say neither a side nor just "state"."""
    return [word for word in _words(heading) if word not in _SIDES and word not in _FILLERS]


def order_of(first: str, second: str) -> int:
    """Return 1 if the states under `first` come before those under `second`, -1 if after, or 0."""
    sides = side_of(first), side_of(second)
    one, other = (side or 0 for side in sides) if any(sides) else _dates(first, second)
    return (one < other) - (one > other)


def is_pair(first: str, second: str) -> bool:
    """Whether the headings name one thing at two times, as "city" and "next city" do."""
    same = topic_of(first) == topic_of(second) and any(
        side_of(heading) is not None for heading in (first, second)
    )
    named = all(side_of(heading) is not None or topic_of(heading) for heading in (first, second))
    return bool(order_of(first, second)) and ((same and named) or any(_dates(first, second)))


def content_of(heading: str) -> str | None:
    """Return what a column holds: one of `WEIGHTS`, "action", "subject", "time" or "other"."""
    words = _words(heading)
    found = [_CONTENTS.get(word) for word in [w for w in words if w not in _FILLERS] or words]
    if len(set(found)) == 1:
        return found[0]
    # "Trips per day" may be a weight, and "customer number" is none.
    if "per" in words or any(_CONTENTS.get(w) in WEIGHTS for w in words):
        return None
    found = [_CONTENTS.get(word) for word in words]
    return next((kind for kind in ("time", "subject", "other") if kind in found), None)


def split_corner(corner: str) -> tuple[str, str] | None:
    r"""Return the headings of the rows and of the columns from a corner such as "To \ From"."""
    splits = (re.split(gap, corner.strip()) for gap in _CORNER_GAPS)
    parts = next((parts for parts in splits if len(parts) > 1), [])
    if len(parts) != 2 or not all(parts):
        return None
    across = bool(_POINTS_RIGHT.search(parts[0]) and _POINTS_DOWN.search(parts[1]))
    rows, columns = (re.sub(r"(?i)\b(row|col)\w*", "", part) for part in parts)
    return (columns, rows) if across else (rows, columns)


def is_title(words: list[str]) -> bool:
    """Whether the words read as a phrase, and not as one name after another."""
    sentence = len(words) > 2 and words[0].istitle() and all(map(str.islower, words[1:]))
    return sentence or bool(_TITLE.search(" ".join(words)))


def _words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:80]).lower()
    joined = re.sub(r"(?<![a-z])t ?([+-]) ?1", r"t\g<1>1", spaced.replace("\N{MINUS SIGN}", "-"))
    return re.findall(r"t[+-]1|var[12]|[^\W\d_]+|\d+", joined)


def _dates(first: str, second: str) -> tuple[int, int]:
    """The numbers in "wave1" and "wave2", or in "use 2000" and "use 2010"; else two zeros."""
    one, other = _words(first), _words(second)
    differing = [pair for pair in zip(one, other, strict=False) if pair[0] != pair[1]]
    if len(one) != len(other) or len(differing) != 1 or not "".join(differing[0]).isdecimal():
        return 0, 0
    early, late = map(int, differing[0])
    timed = any(word == "t" or _CONTENTS.get(word) == "time" for word in one)
    return (early, late) if timed or min(early, late) >= _FIRST_YEAR else (0, 0)
