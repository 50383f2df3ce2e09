"""The commands that work on a finished result."""

import json
from pathlib import Path
from typing import Annotated

import pandas as pd
import pyarrow as pa
import typer

from sparklink.api import checking
from sparklink.api.result import load
from sparklink.cli import options, words
from sparklink.errors import InputError, printable
from sparklink.spec.loading import parse_setting
from sparklink.store.spreadsheet import write_csv

Folder = Annotated[str, typer.Argument(metavar="DIR", help="A finished result.", show_default=False)]
Inputs = Annotated[
    list[str] | None, typer.Option("--file", metavar="FILE", help="Each input file in order, if they have moved.")
]
Html = Annotated[Path | None, typer.Option("--html", metavar="FILE", help="Also write a page with the charts.")]
Replace = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]


def report(
    folder: Folder,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default, report.html in DIR.")] = None,
    examples: Annotated[int, typer.Option(min=0, max=1000, help="Show this many pairs with their values.")] = 0,
    files: Inputs = None,
    overwrite: Replace = False,
) -> None:
    """Write a result's report."""
    result = load(folder)
    if not (out or Path(folder).is_dir()):
        raise InputError(f"{folder} is not a local folder, so name the page with --out")
    _check_free(out, overwrite)
    result.report(examples=examples, files=files).save(out := out or Path(folder, "report.html"))
    print(printable(f"The report is in {out}."))


def explain(
    folder: Folder,
    id_a: str,
    id_b: str,
    sources: Annotated[tuple[str, str] | None, typer.Option(help="The two records' files, such as a c.")] = None,
    files: Inputs = None,
    html: Html = None,
    overwrite: Replace = False,
) -> None:
    """Show what each field says of a pair, and its rivals, or why it was never compared."""
    _check_free(html, overwrite)
    print(found := checking.explain(folder, id_a, id_b, sources=sources, files=files))
    if html:
        found.page.save(html)


def evaluate(
    folder: Folder,
    truth: Annotated[
        str | None, typer.Option(metavar="FILE", help="id and entity; or id_a, id_b and perhaps match.")
    ] = None,
    partial: Annotated[bool, typer.Option("--partial", help="The truth's pairs are only some of the matches.")] = False,
    by: Annotated[list[str] | None, typer.Option(metavar="COLUMN", help="Show link rates by an input column.")] = None,
    errors: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write the false and missed links.")] = None,
    files: Inputs = None,
    html: Html = None,
    as_json: options.Json = False,
    overwrite: Replace = False,
) -> None:
    """Score a result against a full or partial truth, and show who is being missed."""
    if errors and not truth:
        raise InputError("--errors needs --truth, which tells the false and missed links")
    for path in (errors, html):
        _check_free(path, overwrite)
    found = checking.evaluate(folder, truth, partial=partial, by=by or (), files=files)
    tables = {
        name: json.loads(getattr(found, name).to_json(orient="records")) for name in ("calibration", "link_rates")
    }
    print(json.dumps(found.figures | tables, indent=2) if as_json else found)
    if errors:
        _write(errors, found.errors)
    if html:
        found.page.save(html)


def review(
    folder: Folder,
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="The sheet to write.", show_default=False)],
    limit: Annotated[int | None, typer.Option(min=1, help="Only this many of the most doubtful pairs.")] = None,
    files: Inputs = None,
    overwrite: Replace = False,
) -> None:
    """Write the undecided pairs side by side, for a person to judge in a spreadsheet."""
    _check_free(out, overwrite)
    _write(out, pairs := checking.review(folder, limit=limit, files=files))
    print(
        printable(f"{len(pairs):,} pairs are in {out}. Put yes or no under match, then link again with --known {out}.")
    )


def decide(
    folder: Folder,
    out: options.Out,
    fdr: Annotated[float | None, typer.Option(help="The share of links that may be expected to be false.")] = None,
    threshold: Annotated[float | None, typer.Option(help="The least probability of a link.")] = None,
    loss: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="A loss, as in review=0.1.")] = None,
    table_format: options.Format = "parquet",
    overwrite: options.Overwrite = False,
) -> None:
    """Choose other links from a result's probabilities, without running it again."""
    result = load(folder).decide(fdr=fdr, threshold=threshold, losses=dict(map(parse_setting, loss or [])) or None)
    result.save(out, overwrite=overwrite, format=table_format)
    print(words.closing_summary(result.summary, out))


def _check_free(path: Path | None, overwrite: bool) -> None:
    if path and path.is_dir():
        raise InputError(f"{path} is a folder; name a file")
    if path and path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or replace it with --overwrite")
    if path and not path.parent.is_dir():
        raise InputError(f"{path} cannot be written: there is no folder {path.parent}")


def _write(path: Path, frame: pd.DataFrame) -> None:
    table = pa.Table.from_pandas(frame, preserve_index=False)
    write_csv(path, table.schema, table.to_batches())
