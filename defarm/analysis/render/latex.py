"""A `Grid` in LaTeX, for pdflatex with no packages but booktabs and graphicx."""

import re
import textwrap
import unicodedata

from defarm.analysis.render.grid import Best, Grid

_MOST_LINES = 64  # of a table that is fitted to one page
_LATEX = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "[": "{[}",  # after a line break, [ and * would be read as its options
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "†": r"$^\dagger$",
    "\u00b5": r"$\mu$",
}
_VERDICT = re.compile(rf" ([-+=])(?=({re.escape(_LATEX['†'])})?$)")  # at the end of a cell
# In the order of Unicode. LaTeX has no omicron.
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi".split()
_GREEK += "_ pi rho varsigma sigma tau upsilon phi chi psi omega".split()
_LATEX |= {chr(0x3B1 + k): f"$\\{name}$" for k, name in enumerate(_GREEK) if name != "_"}
# LaTeX's command for each combining mark.
_ACCENTS = {
    "\u0300": "`",
    "\u0301": "'",
    "\u0302": "^",
    "\u0303": "~",
    "\u0308": '"',
    "\u0304": "=",
    "\u0306": "u",
    "\u0307": ".",
    "\u030a": "r",
    "\u030c": "v",
    "\u0327": "c",
}


def _latex_letter(letter: str) -> str:
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if letter in _LATEX or letter.isascii() or letter in "ßøØæÆœŒłŁ\u2013\u2014\u00d7°":
        return _LATEX.get(letter, letter)
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{[}}U+{ord(letter):04X}{{]}}"  # pdflatex has no such letter


def latex_text(text: str) -> str:
    escaped = "".join(map(_latex_letter, unicodedata.normalize("NFC", text)))
    return escaped.replace("--", "-{}-")  # or LaTeX would join them into a dash


def latex_comment(text: str) -> str:
    """Returns the text on one line, since a comment ends with its line."""
    return f"% {' '.join(latex_text(text).split())}"


def _line(row: list[str], has_marks: bool = False) -> str:
    def written(cell: str) -> str:
        text = latex_text(cell)
        if has_marks:
            text = _VERDICT.sub(r"\\,\\makebox[.8em]{$\1$}", text)
        return rf"\textbf{{{text}}}" if isinstance(cell, Best) else text

    return " & ".join([latex_text(row[0]), *map(written, row[1:])]) + r" \\"


def _tabular(grid: Grid, header: str, lines: list[str]) -> list[str]:
    alignment = "c" if grid.fits_a_page else "r"
    columns = "l" * grid.labels + alignment * (len(grid.header) - grid.labels)
    body = (r"\toprule", header, r"\midrule", *lines, r"\bottomrule")
    return [rf"\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}"]


def _wrapped(label: str) -> str:
    lines = textwrap.wrap(label, 12)
    stacked = r"\\".join(map(latex_text, lines))
    return rf"\shortstack{{{stacked}}}" if len(lines) > 1 else latex_text(label)


def _fitted(grid: Grid, caption: str, lines: list[str]) -> list[str]:
    """Returns a table that is scaled down if it is wider or higher than the page allows."""
    tabular = _tabular(grid, " & ".join(map(_wrapped, grid.header)) + r" \\", lines)
    height = 0.92 - min(len(caption), 2000) / 5000  # of the page, leaving room for the caption
    return [
        r"\begin{table*}\centering\footnotesize\setlength{\tabcolsep}{2pt}",
        rf"\caption{{\footnotesize {latex_text(caption)}}}",
        r"\sbox0{%",
        *tabular[:-1],
        tabular[-1] + "}",
        r"\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi",
        rf"\ifdim\dimexpr\ht0+\dp0>{height:.2f}\textheight",
        rf"\resizebox*{{!}}{{{height:.2f}\textheight}}{{\usebox0}}\else\usebox0\fi",
        r"\end{table*}",
    ]


def as_latex(grid: Grid) -> str:
    lines = [_line(row, grid.fits_a_page) for row in grid.rows]
    if not grid.fits_a_page:
        return "\n".join(
            [
                r"% Needs \usepackage{booktabs}",
                r"\begin{table}\centering\small",
                rf"\caption{{{latex_text(grid.caption)}}}",
                *_tabular(grid, _line(grid.header), lines),
                r"\end{table}",
            ]
        )
    body = lines[: -grid.footer]
    footer = [r"\midrule", *lines[-grid.footer :]]
    written = [r"% Needs \usepackage{booktabs,graphicx}"]
    for first in range(0, len(body), _MOST_LINES):
        end = first + _MOST_LINES
        caption = "Continued." if first else grid.caption
        page = body[first:end]
        if end >= len(body):
            page += footer
        written += _fitted(grid, caption, page)
    return "\n".join(written)
