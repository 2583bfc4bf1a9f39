"""Markov chains in discrete and continuous time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse

from chains import structure, validation
from chains.counting import count_sequences
from chains.ingest import (
    Parts,
    as_matrix,
    as_moves,
    bandwidth_of,
    row_of_entries,
    row_sums,
    take_apart,
    with_small_indices,
)
from chains.parsing.frames import read_frame
from chains.parsing.graphs import adjacency
from chains.sampling import SamplePath, sample_jumps, sample_steps
from chains.states import NumberedStates, States, as_states
from chains.typing import MatrixLike, Seed, StartLike, StatesLike, TargetsLike

if TYPE_CHECKING:
    import networkx
    from matplotlib.axes import Axes


class Chain:
    """What `DTMC`, `CTMC` and `TimedChain` have in common.

    Attributes
    ----------
    states
        The labels, in the order of the rows.
    labels
        Named sets of states, as boolean masks.
    exit_rates
        The sum of each row of `moves`.

    Examples
    --------
    >>> from queuechains import DTMC
    >>> chain = DTMC([[0.5, 0.5], [0, 1]], states=["new", "sold"])
    >>> len(chain), chain.classes(closed=True)
    (2, [['sold']])
    """

    states: States
    labels: dict[str, np.ndarray]
    exit_rates: np.ndarray
    # A small chain that was given as an array keeps that form, with an empty diagonal.
    _dense_moves: np.ndarray | None = None

    @cached_property
    def moves(self) -> sparse.csr_array:
        """The entries off the diagonal, in CSR form. The solvers read this: do not change it."""
        return as_moves(self._dense_moves)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The transition matrix or generator, in CSR form."""
        return sparse.csr_array(self.moves + sparse.diags_array(self._diagonal, format="csr"))

    @cached_property
    def bandwidth(self) -> tuple[int, int]:
        """The lower and the upper bandwidth of the matrix."""
        return bandwidth_of(self.moves)

    @property
    def period(self) -> int:
        """The period of the long-run behaviour: 1 in continuous time."""
        return 1

    def classes(self, closed: bool = False) -> list[list[Any]]:
        """Return the states of each communicating class, or only of those that are `closed`."""
        find = structure.closed_classes if closed else structure.communicating_classes
        return [[self.states[i] for i in members.tolist()] for members in find(self._graph)]

    def to_networkx(self) -> networkx.DiGraph:
        """Return a ``networkx.DiGraph`` of the states, with probabilities or rates as weight."""
        import networkx

        graph, states = networkx.DiGraph(), list(self.states)
        graph.add_nodes_from(states)
        edges = self._edges.tocoo()
        graph.add_weighted_edges_from(
            (states[i], states[j], weight)
            for i, j, weight in zip(edges.row, edges.col, edges.data.tolist(), strict=True)
        )
        return graph

    def plot(self, ax: Axes | None = None, kind: str = "auto") -> Axes:
        """Draw the state diagram, or the sparsity pattern of the matrix.

        Parameters
        ----------
        ax
            The axes to draw on. By default a new figure is made.
        kind
            ``"diagram"``, ``"sparsity"``, or ``"auto"`` to choose by the size of the chain.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from chains.plots import plot_chain

        return plot_chain(self, ax, kind)

    @property
    def _diagonal(self) -> np.ndarray:
        return -self.exit_rates

    @property
    def _edges(self) -> sparse.csr_array:
        return self.moves

    @property
    def _graph(self) -> sparse.csr_array:
        """A nonzero wherever one state leads to another."""
        return self.moves

    def _read(
        self, given: Any, states: Any, labels: Any, kind: str = "ctmc", normalize: bool = False
    ) -> tuple[Parts, float]:
        """Set the states and labels; return the matrix in parts and its rounding slack."""
        if hasattr(given, "columns") and hasattr(given, "to_numpy"):
            given, states = read_frame(given, states, kind, normalize)
        matrix = as_matrix(given)
        self.states = as_states(states, matrix.shape[0])
        named = () if labels is None else labels.items()
        self.labels = {name: self.states.mask(chosen) for name, chosen in named}
        return take_apart(matrix), validation.rounding_slack(matrix.dtype)

    def _moves_as_array(self) -> np.ndarray:
        """Return `moves` as an array, without making the sparse form for that. Do not change it."""
        if self._dense_moves is None or "moves" in vars(self):
            return self.moves.toarray()
        return self._dense_moves

    def _keep(self, parts: Parts) -> None:
        self.exit_rates = parts.exit_rates
        if isinstance(parts.off_diagonal, np.ndarray):
            self._dense_moves = parts.off_diagonal
        else:
            self.moves = parts.off_diagonal
        if parts.bandwidth is not None:
            self.bandwidth = parts.bandwidth

    @classmethod
    def _around(cls, moves: sparse.csr_array, states: States | None) -> Self:
        """Wrap moves that the engine made itself, without checking or copying them."""
        chain = object.__new__(cls)
        chain.moves, chain.exit_rates = with_small_indices(moves), row_sums(moves)
        chain.states = NumberedStates(moves.shape[0]) if states is None else states
        chain.labels = {}
        return chain

    def _summary(self) -> Iterator[str]:
        yield f"{len(self):,} state{'s' * (len(self) != 1)}"
        yield f"{self._edges.nnz:,} transition{'s' * (self._edges.nnz != 1)}"
        if self.states.fields:
            yield f"fields ({', '.join(self.states.fields)})"
        elif not isinstance(self.states, NumberedStates):
            yield f"named {self.states!r}"
        if self.labels:
            yield f"labels {list(self.labels)}"

    def __len__(self) -> int:
        return len(self.states)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {', '.join(self._summary())}>"


class DTMC(Chain):
    """A Markov chain in discrete time.

    Parameters
    ----------
    P
        Transition probabilities, one row for the moves out of each state: nested lists, an
        array, any SciPy sparse format or a pandas DataFrame, which is read like the same
        table in a file. It is copied.
    states
        Hashable labels, or a mapping from field name to column. The default is 0, ..., n - 1.
    normalize
        Rescale each row to sum to 1, as for counts or rounded probabilities.
    labels
        Named sets of states, each as states, a mask or a predicate.

    Attributes
    ----------
    stay
        The diagonal of `P`.

    Raises
    ------
    InvalidChain
        If `P` is not square, has a negative entry or a row that does not sum to 1, or if `states`
        does not give one distinct label for each row.
    TooLarge
        If the chain exceeds the `limits`.

    Examples
    --------
    >>> from queuechains import DTMC
    >>> DTMC([[0.9, 0.1], [0.3, 0.7]], states=["dry", "wet"])
    <DTMC: 2 states, 4 transitions, named ['dry', 'wet']>
    """

    stay: np.ndarray

    def __init__(
        self,
        P: MatrixLike,
        states: StatesLike | None = None,
        normalize: bool = False,
        *,
        labels: Mapping[str, TargetsLike] | None = None,
    ) -> None:
        parts, slack = self._read(P, states, labels, "dtmc", normalize)
        parts = validation.stochastic(parts, self.states, slack, normalize)
        self._keep(parts)
        self.stay = parts.diagonal

    @classmethod
    def from_networkx(
        cls, graph: networkx.Graph, weight: str | None = "weight", normalize: bool = False
    ) -> Self:
        """Make a chain from a graph whose edges carry probabilities.

        Parameters
        ----------
        graph
            A ``networkx`` graph, whose nodes become the states.
        weight
            The attribute that holds the probability of an edge. With None, each edge counts as 1.
        normalize
            Rescale the weights out of each node to sum to 1.

        Returns
        -------
        DTMC

        Raises
        ------
        InvalidChain
            If the graph is empty, or its weights are not those of a chain.
        """
        return cls(adjacency(graph, weight), list(graph), normalize)

    @classmethod
    def fit(cls, sequences: Iterable[object], states: StatesLike | None = None) -> Self:
        """Estimate a chain by maximum likelihood: count the transitions, and rescale each row.

        Parameters
        ----------
        sequences
            Sequences of observed states, a pandas ``groupby`` of one column, or one sequence.
            None and NaN are gaps, and no transition is counted across a gap.
        states
            All the states, in the order wanted. By default they are those observed: numbers in
            rising order, and others as they first come.

        Returns
        -------
        DTMC
            A state with no observed move out of it is absorbing, with a `ChainWarning`.

        Raises
        ------
        ChainError
            If there is no transition, or an observation is not among `states`.

        References
        ----------
        T. W. Anderson and L. A. Goodman, "Statistical inference about Markov chains", 1957.

        Examples
        --------
        >>> from queuechains import DTMC
        >>> DTMC.fit([["dry", "dry", "wet"], ["wet", "dry"]]).matrix.toarray().tolist()
        [[0.5, 0.5], [1.0, 0.0]]
        """
        counts, found = count_sequences(sequences, states)
        return cls(counts, found, normalize=True)

    def sample(self, initial: StartLike, t: int, seed: Seed = None) -> list[Any]:
        """Draw a path of `t` steps.

        Parameters
        ----------
        initial
            A state, or a distribution to draw the first state from.
        t
            The number of steps.
        seed
            A whole number or a ``numpy.random.Generator``. The same seed gives the same path.

        Returns
        -------
        list
            The ``t + 1`` states, the first one included.

        Raises
        ------
        TooLarge
            If the path would pass the `limits`.

        Examples
        --------
        >>> from queuechains import DTMC
        >>> DTMC([[0, 1], [1, 0]], ["tick", "tock"]).sample("tick", 2, seed=1)
        ['tick', 'tock', 'tick']
        """
        return sample_steps(self.matrix, self.states, initial, t, seed)

    @property
    def period(self) -> int:
        """The period; with several closed classes, the least common multiple of theirs."""
        return structure.period(self.moves, self.stay > 0)

    @property
    def _diagonal(self) -> np.ndarray:
        return self.stay

    @property
    def _edges(self) -> sparse.csr_array:
        return self.matrix

    @classmethod
    def _trusted(
        cls, moves: sparse.csr_array, states: States | None = None, stay: np.ndarray | None = None
    ) -> Self:
        chain = cls._around(moves, states)
        if stay is None:  # a full row may sum to a rounding error above 1
            stay = np.where(chain.exit_rates < 1, 1 - chain.exit_rates, 0.0)
        chain.stay = stay
        return chain


class CTMC(Chain):
    """A Markov chain in continuous time.

    Parameters
    ----------
    Q
        A generator, or rates with an empty diagonal, in any form that `DTMC` takes.
    states, labels
        As for `DTMC`.

    Raises
    ------
    InvalidChain
        If `Q` is not square, has a negative rate, or has a diagonal that is neither empty nor
        minus the sum of the rates in each row.
    TooLarge
        If the chain exceeds the `limits`.

    Examples
    --------
    >>> from queuechains import CTMC
    >>> CTMC([[0, 1], [3, 0]], states=["up", "down"]).matrix.toarray().tolist()
    [[-1.0, 1.0], [3.0, -3.0]]
    """

    def __init__(
        self,
        Q: MatrixLike,
        states: StatesLike | None = None,
        *,
        labels: Mapping[str, TargetsLike] | None = None,
    ) -> None:
        parts, slack = self._read(Q, states, labels)
        validation.check_generator(parts, self.states, slack)
        self._keep(parts)

    @classmethod
    def from_networkx(cls, graph: networkx.Graph, weight: str | None = "weight") -> Self:
        """Make a chain from a graph whose edges carry rates. Loops have no effect.

        Parameters
        ----------
        graph
            A ``networkx`` graph, whose nodes become the states.
        weight
            The attribute that holds the rate of an edge. With None, each edge counts as 1.

        Returns
        -------
        CTMC

        Raises
        ------
        InvalidChain
            If the graph is empty, or its weights are not those of a chain.
        """
        rates = adjacency(graph, weight)
        rates.data[rates.indices == row_of_entries(rates)] = 0
        return cls(rates, list(graph))

    def sample(self, initial: StartLike, t: float, seed: Seed = None) -> SamplePath:
        """Draw a path up to time `t`.

        Parameters
        ----------
        initial, seed
            As for `DTMC.sample`.
        t
            The time at which the path ends.

        Returns
        -------
        SamplePath
            The pair ``(times, states)``.
            The chain enters ``states[k]`` at ``times[k]``, starting at 0, and is still in the
            last of them at `t`.

        Raises
        ------
        TooLarge
            If the path would pass the `limits`.

        References
        ----------
        D. T. Gillespie, "Exact stochastic simulation of coupled chemical reactions", 1977.

        Examples
        --------
        >>> from queuechains import CTMC
        >>> times, states = CTMC([[0, 1], [0, 0]], ["up", "down"]).sample("up", 100, seed=1)
        >>> states
        ['up', 'down']
        """
        return sample_jumps(self.moves, self.exit_rates, self.states, initial, t, seed)

    @classmethod
    def _trusted(cls, moves: sparse.csr_array, states: States | None = None) -> Self:
        return cls._around(moves, states)
