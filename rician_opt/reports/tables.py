"""The tables of a study, and their LaTeX."""

import math
import unicodedata
from dataclasses import dataclass

from rician_opt.reports.summary import Row, describe, group, mean_of, median_of, outage_of, scored
from rician_opt.studies.table import StudyResults

FINISHED = ("converged", "closed_form")
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "Ī": r"$\bar I$",
    "\u0303": r"\textasciitilde{}",
    **{
        c: f"$\\{unicodedata.name(c).split()[-1].lower().replace('lamda', 'lambda')}$"
        for c in "αβγδεζηθικλμνξπρστυφχψω"
    },
}


@dataclass(frozen=True)
class Table:
    name: str
    caption: str
    header: list[str]
    rows: list[list[str]]
    alignment: str  # per column: l, r, or p for prose

    def latex(self) -> str:
        """A tabular that needs no package."""
        columns = self.alignment.replace("p", r"p{0.35\linewidth}")
        header, *rows = (
            " & ".join(map(escape_latex, row)) + r" \\" for row in (self.header, *self.rows)
        )
        lines = [f"\\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
        return "\n".join([*lines, r"\end{tabular}", ""])


def escape_latex(text: str) -> str:
    return "".join(_LATEX.get(char, char if char.isprintable() else " ") for char in text)


def overview(results: StudyResults) -> Table:
    rows = []
    for (label,), own in group(results.rows, "optimizer").items():
        finished = f"{sum(row['status'] in FINISHED for row in own)} of {len(own)}"
        figures = [""] * 4
        if rated := scored(own):
            losses = [row["loss"] for row in rated]
            close = f"{sum(row['seconds_to_accuracy'] is not None for row in rated)} of {len(own)}"
            figures = [
                f"{sum(losses) / len(losses):.2g}",
                f"{max(losses):.2g}",
                close,
                _seconds(rated, "seconds"),
            ]
        rows.append([label, finished, *figures])
    header = [
        "Optimizer",
        "Finished",
        "Mean loss",
        "Worst loss",
        f"Within {results.accuracy:g} bit",
        "Median seconds",
    ]
    return Table(
        "overview",
        "Every case together; losses are against each case's best, in bit/s/Hz.",
        header,
        rows,
        "lrrrrr",
    )


def rates(results: StudyResults) -> Table:
    columns = (*results.axes, "optimizer")
    rows = [
        [
            *(f"{value:g}" if type(value) is float else str(value) for value in values),
            "{:.4f} ± {:.4f}".format(*mean_of(own, "rate")),
            "{:.2g} ± {:.1g}".format(*mean_of(own, "loss")),
            *([_outage(own)] if results.outage else []),
            _seconds(own, "seconds"),
            _seconds(own, "seconds_to_accuracy"),
        ]
        for values, own in group(scored(results.rows), *columns).items()
    ]
    header = [
        *results.axes,
        "Optimizer",
        "Rate",
        "Loss",
        *([f"{100 * results.outage:g} % outage rate"] if results.outage else []),
        "Seconds",
        f"Seconds to {results.accuracy:g} bit",
    ]
    caption = "Means over repeats, in bit/s/Hz ± one standard error, and median times."
    if results.outage:
        caption += " Each outage rate has its 95 % interval."
    alignment = "r" * len(results.axes) + "lrrrr" + "r" * bool(results.outage)
    return Table("rates", caption, header, rows, alignment)


def _outage(rows: list[Row]) -> str:
    value, low, high = outage_of(rows)
    shown = f"{value:.3f}" if all(row["outage_enough"] for row in rows) else "too few samples"
    return f"{shown} ({low:.3f} to {high:.3f})"


def verification(results: StudyResults) -> Table:
    names = {"approximant": "Ī", "true": "the true rate"}
    rows = [
        [
            label,
            f"{sum(row['status'] == 'converged' for row in own)} of {len(own)}",
            f"{max(row['gap'] for row in own):.1e}",
            names[against],
            f"{sum(row['verified'] for row in own)} of {len(own)}",
            f"{max(row['loss_bound'] for row in own):.1e}",
        ]
        for (label, against), own in group(
            scored(results.rows), "optimizer", "verified_for"
        ).items()
    ]
    header = [
        "Optimizer",
        "Converged",
        "Largest own gap",
        "Checked against",
        "Optimal for it",
        "Loses at most",
    ]
    caption = (
        "Every scored covariance is feasible. An optimizer that maximises a sample average is "
        "not meant to be optimal for Ī; its own gap is what certifies it. For measured samples, "
        "the true rate is that on the training part."
    )
    return Table("verification", caption, header, rows, "lrrlrr")


def failures(results: StudyResults) -> Table:
    rows = [
        [
            row["optimizer"],
            describe(row, (*results.axes, "repeat")),
            row["status"],
            row["message"][:400],
        ]
        for row in results.rows
        if row["status"] not in FINISHED
    ]
    caption = "Runs that failed, were skipped, ran out of time or did not converge."
    return Table("failures", caption, ["Optimizer", "Case", "Status", "Reason"], rows, "lplp")


def _seconds(rows: list[Row], column: str) -> str:
    return "never" if math.isinf(median := median_of(rows, column)) else f"{median:.3g}"
