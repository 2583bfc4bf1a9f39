"""Telling one state that is spelt in two ways from a start state and an end state."""

import re
import unicodedata
from itertools import product

from chains.parsing.source import Source, shown

_MOST_PAIRS = 10_000
_ROMAN = re.compile("[ivx]+")
_QUALIFIER = re.compile(r"\s*[/(\[*].*")


def refuse_misspelt(source: Source, starts: list[str], ends: list[str]) -> None:
    """Refuse a state that is never entered if its name is nearly that of one never left."""
    if len(starts) * len(ends) > _MOST_PAIRS:
        return
    for start, end in product(starts, ends):
        if nearly_agree(start, end):
            raise source.fault(
                f"{shown(start)} has moves out but none in, and {shown(end)} has moves in but none "
                "out: spell them alike if they are one state, or else give the second a move to "
                "itself"
            )


def mention_misspelt(source: Source, one_sided: list[str], others: list[str]) -> None:
    """Warn of a state that is only left or only entered, if its name is nearly that of another."""
    if len(one_sided) * len(others) > _MOST_PAIRS:
        return
    for name, other in product(one_sided, others):
        if len(name) > 2 and nearly_agree(name, other):  # Aa and aa are two genotypes
            source.repaired(
                f"{shown(name)} and {shown(other)} were read as two states; "
                "if they are one, spell them alike"
            )
            return


def nearly_agree(first: str, second: str) -> bool:
    """Whether two names differ only as a slip of the pen or an abbreviation makes them.

    Numbers, signs and single letters tell states apart, as in S1 and S2, or B+ and B-.
    """
    one, other = _words(first), _words(second)
    if "".join(one) == "".join(other):
        return bool(one)
    if _words(_QUALIFIER.sub("", first)) == other or _words(_QUALIFIER.sub("", second)) == one:
        return bool(one and other)  # CCC and CCC/C
    if one[:1] == other[:1] and _is_range_of_ratings(one) and _is_range_of_ratings(other):
        return True
    differing = [pair for pair in zip(one, other, strict=False) if pair[0] != pair[1]]
    return len(one) == len(other) and len(differing) == 1 and _is_slip(*differing[0])


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[^\W\d])-(?=\w)", " ", name[:200])
    plain = "".join(
        c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c)
    )
    words = re.findall(r"[^\W\d_]+|\d+(?:\.\d+)?|[-+<>≤≥,]", plain.casefold())
    return [word.lstrip("0") or "0" for word in words]


def _is_range_of_ratings(words: list[str]) -> bool:
    """Agencies write the lowest grades as CCC/C, CCC to C, CCC/CC or Caa-C."""
    return bool(re.fullmatch(r"c(cc|aa)( to)?( c[ac]?)*", " ".join(words)))


def _is_slip(one: str, other: str) -> bool:
    short, long = sorted((one, other), key=len)
    # Where a script has no case, one character is a word, and no letter.
    if len(short) < 3 or not all(w.islower() and not _ROMAN.fullmatch(w) for w in (short, long)):
        return False
    if short[0] != long[0]:  # "hired" and "fired" are two words
        return long[1:] == short or (len(short) > 5 and _edits(short, long) == 1)
    return long.startswith(short) or _edits(short, long) <= 1 + (len(short) > 7)


def _edits(one: str, other: str) -> int:
    """The fewest letters to add, drop, replace or swap with a neighbour."""
    rows = [list(range(len(other) + 1))]
    for i, a in enumerate(one):
        row = [i + 1]
        for j, b in enumerate(other):
            row.append(min(row[j] + 1, rows[i][j + 1] + 1, rows[i][j] + (a != b)))
            if i and j and (a, b) == (other[j - 1], one[i - 1]):
                row[-1] = min(row[-1], rows[i - 1][j - 1] + 1)
        rows.append(row)
    return rows[-1][-1]
