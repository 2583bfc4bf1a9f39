"""A chain as a table that a spreadsheet, R or pandas can open."""

from collections.abc import Iterator

from chains.chain import DTMC, Chain
from chains.formats.listing import full_rows, triples
from chains.limits import require
from chains.parsing.names import cells_for
from chains.parsing.tables.sheet import quoted

# Larger chains are written as edges, unless a matrix is asked for.
_LARGEST_MATRIX = 500


def table_text(chain: Chain, separator: str, form: str | None, losses: list[str]) -> Iterator[str]:
    if chain.labels:
        losses.append(
            f"a table cannot hold the labels {list(chain.labels)}: write .tra, .drn, .mtx or .npz"
        )
    names = [quoted(cell) for cell in cells_for(chain.states, losses)]
    if not all(map(str.isascii, names)):
        yield "\ufeff"  # without it Excel does not take the file for UTF-8
    if form == "edges" or (form is None and len(chain) > _LARGEST_MATRIX):
        yield from _edges(chain, names, separator, losses)
    else:
        yield from _matrix(chain, names, separator)


def _matrix(chain: Chain, names: list[str], separator: str) -> Iterator[str]:
    require('a table with form="matrix"', nonzeros=len(chain) ** 2)
    yield separator.join(["", *names]) + "\n"
    matrix = chain.matrix
    for i, name in enumerate(names):
        cells, row = ["0"] * len(names), slice(*matrix.indptr[i : i + 2])
        for j, value in zip(matrix.indices[row].tolist(), matrix.data[row].tolist(), strict=True):
            cells[j] = repr(value)
        yield separator.join([name, *cells]) + "\n"


def _edges(chain: Chain, names: list[str], separator: str, losses: list[str]) -> Iterator[str]:
    if all(type(state) is int for state in chain.states) and chain.states != sorted(chain.states):
        losses.append("a list of edges is read back with its numbered states in rising order")
    is_discrete = isinstance(chain, DTMC)
    yield separator.join(["from", "to", "probability" if is_discrete else "rate"]) + "\n"
    for piece in triples(full_rows(chain.matrix if is_discrete else chain.moves)):
        yield "".join(f"{names[i]}{separator}{names[j]}{separator}{x!r}\n" for i, j, x in piece)
