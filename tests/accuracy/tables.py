"""The study's runs, as the Markdown tables of the manual."""

import pandas as pd


def report(runs):
    """``runs`` has a row for each data set, seed and method."""
    by = runs.groupby(["data", "method"], sort=False)
    default = runs[runs.method == "likelihood"].set_index(["data", "seed"]).error
    paired = runs.join(default.rename("default"), on=["data", "seed"])
    gap = paired.assign(gap=paired.error - paired.default)
    gap = gap.groupby(["data", "method"], sort=False).gap

    tables = {
        "Prediction error: mean (median)": _cells(
            "{:.3f} ({:.3f})", by.error.mean(), by.error.median()
        ),
        "Excess over the default: mean ± standard error": _cells(
            "{:+.3f} ± {:.3f}", gap.mean(), gap.sem()
        ).drop("likelihood", level="method"),
        "Worst run (share of runs above 1.2)": _cells(
            "{:.2f} ({:.1%})", by.error.max(), by.error.agg(lambda e: (e > 1.2).mean())
        ),
    }
    if "signal" in runs:
        identified = runs.assign(
            share=runs.identified.astype(float),
            where=runs.signal.where(runs.identified.eq(True)),
        ).groupby(["data", "method"], sort=False)
        tables |= {
            "Slope error: mean (median)": _cells(
                "{:.2f} ({:.2f})", by["slope error"].mean(), by["slope error"].median()
            ),
            "Response coverage: all (few, many observations)": _cells(
                "{:.1%} ({:.1%}, {:.1%})",
                by.response.mean(),
                by.few.mean(),
                by.many.mean(),
            ),
            "Signal coverage: all runs (share identified, coverage in those)": _cells(
                "{:.1%} ({:.0%}, {:.1%})",
                by.signal.mean(),
                identified.share.mean(),
                identified["where"].mean(),
            ),
        }
    else:
        tables["Response coverage"] = _cells("{:.1%}", by.response.mean())
    return "\n\n".join(f"**{title}**\n\n{_markdown(t)}" for title, t in tables.items())


def _cells(template, *columns):
    rows = pd.concat(columns, axis=1)[columns[0].notna()]
    return rows.apply(lambda row: template.format(*row).replace("nan%", "–"), axis=1)


def frame_markdown(frame):
    """Any DataFrame of figures, with its index as the first columns."""
    cells = frame.map(
        lambda x: x if isinstance(x, str) else f"{x:.3f}".replace("nan", "")
    )
    cells = cells.reset_index(names=[name or "" for name in frame.index.names])
    return _lines(cells.columns, cells.itertuples(index=False))


def _lines(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def _markdown(cells):
    data, methods = (cells.index.unique(level) for level in ("data", "method"))
    table = cells.unstack(fill_value="").loc[data, methods]
    return _lines(["", *methods], table.itertuples())
