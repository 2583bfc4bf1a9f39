"""A table with one line for each observed transition, which is counted."""

from chains.counting import count_pairs, observed_states
from chains.parsing.entries import TABLE, Entries, decision_process
from chains.parsing.names import names_from, states_from
from chains.parsing.options import Options
from chains.parsing.source import shown
from chains.parsing.tables.edge_layout import EdgeLayout
from chains.parsing.tables.sheet import Sheet

_GAPS = ("NA", "N/A", "NaN", "nan", "<NA>", "#N/A", "NULL", ".")


def read_pairs(sheet: Sheet, layout: EdgeLayout, options: Options) -> Entries:
    source = sheet.source
    if options.kind == "ctmc":
        raise source.fault("no column holds rates: add one with the heading 'rate'")
    origins, targets = _columns(sheet, layout)
    # Shifting a column leaves a gap on one side. On both sides, NA may be a state.
    gaps = {"", *(gap for gap in _GAPS if (gap in origins) != (gap in targets))}
    cells = [cell for cell in dict.fromkeys(origins + targets) if cell not in gaps]
    if not cells:
        raise source.fault("expected lines of 'from, to'", layout.start)
    names, fields = names_from(cells)
    found = observed_states(names)
    states, name_of = states_from(found, len(found), fields), dict(zip(cells, names, strict=True))
    counts = count_pairs(
        list(map(name_of.get, origins)), list(map(name_of.get, targets)), states
    ).tocoo()
    skipped = len(origins) - int(counts.sum())
    if skipped or not options.normalize or layout.width > 2:
        source.repaired(
            "no column holds weights, so each line was counted as one observed transition"
            + (f", apart from {skipped:,} with a missing state" if skipped else "")
        )
    for gap in sorted(set(_GAPS).intersection(cells))[:1]:
        source.repaired(f"{shown(gap)} was read as a state; if it is a gap, leave the cell empty")
    values = counts.data
    return Entries(
        len(states),
        counts.row,
        counts.col,
        values,
        lambda k: (None, f"{values[k]:.0f}"),
        TABLE,
        states,
        likely_kind="dtmc",
        are_counts=True,
    )


def _columns(sheet: Sheet, layout: EdgeLayout) -> tuple[list[str], list[str]]:
    origins, targets = [], []
    action_in: dict[str, str] = {}
    for line, text in sheet.texts(layout.start):
        cells = sheet.cells(text)
        if not any(cells) or text.lstrip().startswith("# "):
            continue
        if any(cells[layout.width :]):
            raise sheet.source.fault(f"{shown(text)} has more cells than the header", line)
        cells += [""] * (layout.width - len(cells))
        origin, target = cells[layout.origin], cells[layout.target]
        action = "" if layout.action is None else cells[layout.action]
        if action and action_in.setdefault(origin, action) != action:
            raise decision_process(sheet.source, "a state has several actions", line)
        # A lone cell is a note, or the last state of a sequence, which was entered already.
        if sum(map(bool, cells)) == 1:
            origin = target = ""
        origins.append(origin)
        targets.append(target)
    return origins, targets
