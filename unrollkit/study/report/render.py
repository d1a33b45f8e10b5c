"""Tables for the terminal, Markdown and LaTeX. In each of them a user's names stay text."""

import re
from collections.abc import Callable

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from unrollkit.study.report.table import ABSENT, CROSS, FRONT, Table
from unrollkit.study.report.words import plain

_SIGNS = dict(zip(f"{ABSENT}{CROSS}{FRONT}×−α“”", '-x*x-a""', strict=True))
_ASCII = str.maketrans(_SIGNS | {"±": "+-", "→": "->", "…": "..."})
_LATEX = str.maketrans(
    {
        **{char: f"\\{char}" for char in "&%$#_{}"},
        **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
        **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': "''"},
        # At the start of a row, these would be read as arguments of the line break before it.
        **{"[": "{[}", "*": "{*}"},
        **{ABSENT: "--", CROSS: r"$\times$", FRONT: r"$\star$"},
        **{"±": r"$\pm$", "×": r"$\times$", "−": "$-$", "α": r"$\alpha$"},
    }
)
#: The narrowest column of names that is still easy to read.
_NAME_WIDTH = 24


def terminal_text(text: str, console: Console, style: str = "") -> Text:
    """Text that is not read as markup, in characters that the console can show."""
    text = plain(text)
    if not console.encoding.startswith("utf"):
        text = text.translate(_ASCII).encode(console.encoding, "replace").decode(console.encoding)
    return Text(text, style=style)


def print_rich(table: Table, console: Console) -> None:
    """Print a table. Names wrap, and figures are never cut: a wide table is printed in parts."""
    texts = [[terminal_text(text, console) for text in row.texts] for row in table.lines]
    widths = [
        max(map(cell_len, [*heading.split(), *(row[index].plain for row in texts)]))
        for index, heading in enumerate(table.headings)
    ]
    room = console.width - sum(width + 2 for width in widths[1:])
    if room < min(_NAME_WIDTH, widths[0]) and len(table.headings) > 2:
        middle = (len(table.headings) + 1) // 2
        for part, notes in ((slice(1, middle), []), (slice(middle, None), table.notes)):
            lines = [row._replace(texts=[row.texts[0], *row.texts[part]]) for row in table.lines]
            print_rich(Table("", [table.headings[0], *table.headings[part]], lines, notes), console)
        return
    widths[0] = max(8, min(room, widths[0]))
    shown = RichTable(box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False, show_edge=False)
    for index, (heading, width) in enumerate(zip(table.headings, widths, strict=True)):
        shown.add_column(
            terminal_text(heading, console),
            width=width,
            justify="right" if index else "left",
            overflow="fold",
        )
    for row, line in zip(table.lines, texts, strict=True):
        shown.add_row(*line, style="bold" if row.bold else None)
    console.print(shown)
    console.print(terminal_text(" ".join(table.notes), console, "dim"))


def markdown_text(text: str) -> str:
    """Escape what Markdown would act on; an underscore inside a word is harmless."""
    return re.sub(r"[\\`*\[\]<>|&$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", plain(text))


def _cells(table: Table, escape: Callable[[str], str], bold: str) -> list[list[str]]:
    """The headings and then each line, escaped. `bold` is a format with one field."""
    lines = [(table.headings, "{}"), *((t.texts, bold if t.bold else "{}") for t in table.lines)]
    return [[form.format(escape(text)) for text in texts] for texts, form in lines]


def markdown(table: Table) -> str:
    head, *body = (f"| {' | '.join(line)} |" for line in _cells(table, markdown_text, "**{}**"))
    rule = "|---|" + "--:|" * (len(table.headings) - 1)
    return "\n".join([head, rule, *body, "", markdown_text(" ".join(table.notes))]).rstrip() + "\n"


def _latex_text(text: str) -> str:
    return plain(text).translate(_LATEX)


def latex(table: Table, study: str, label: str) -> str:
    """A `table` environment that needs the packages booktabs and graphicx."""
    cells = _cells(table, _latex_text, r"\textbf{{{}}}")
    head, *body = ("    " + " & ".join(line) + r" \\" for line in cells)
    caption = _latex_text(" ".join([f"{study}: {table.title}.", *table.notes]))
    lines = [
        r"\begin{table}",
        r"  \centering",
        rf"  \caption{{{caption}}}",
        rf"  \label{{tab:{re.sub(r'[^A-Za-z0-9]+', '-', label)}}}",
        r"  \resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"  \begin{{tabular}}{{l{'r' * (len(table.headings) - 1)}}}",
        r"    \toprule",
        head,
        r"    \midrule",
        *body,
        r"    \bottomrule",
        r"  \end{tabular}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
