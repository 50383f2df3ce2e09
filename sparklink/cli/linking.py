"""The commands that link."""

import json
import shutil
from collections.abc import Callable
from pathlib import Path

from sparklink.api.linking import at_least_two
from sparklink.api.running import Call
from sparklink.cli import options, words
from sparklink.cli.screen import screen
from sparklink.spec.loading import parse_setting
from sparklink.store.folder import check_format, check_target


def _command(is_dedupe: bool, name: str, purpose: str) -> Callable[..., None]:
    def command(
        files: options.Files,
        out: options.Out,
        config: options.Config = None,
        model: options.Model = None,
        settings: options.Settings = None,
        seed: options.Seed = 0,
        known: options.Known = None,
        fitted: options.Fitted = None,
        after: options.After = None,
        engine: options.Engine = None,
        master: options.Master = None,
        work: options.Work = None,
        carry: options.Carry = None,
        table_format: options.Format = "parquet",
        overwrite: options.Overwrite = False,
        quiet: options.Quiet = False,
    ) -> None:
        check_format(table_format)
        check_target(out, overwrite)
        # The stages wait beside DIR until the result is whole, so that the same command resumes a killed run.
        own_work = Path(out.resolve().parent, f".{out.resolve().name}.work")
        overlay, files = list(map(parse_setting, settings or [])), files if is_dedupe else at_least_two(files)
        overlay += [("carry", carry)] * bool(carry)
        call = Call(
            files, config, model, overlay, seed, known, fitted, after, engine, master, work or own_work, is_dedupe
        )
        with screen(quiet) as progress:
            result = call.run(progress)
            with progress.step("write", None):
                result.save(out, overwrite=overwrite, format=table_format)
        shutil.rmtree(own_work, ignore_errors=True)
        if not quiet:
            print(words.closing_summary(result.summary, out))

    command.__name__, command.__doc__ = name, purpose
    return command


link = _command(False, "link", "Find the records of two or more files that belong to the same person.")
dedupe = _command(True, "dedupe", "Find the records of one file that belong to the same person.")


def suggest(files: options.Files, settings: options.Settings = None, master: options.Master = None) -> None:
    """Print the job that would be used without --config, with its reasons."""
    with screen(quiet=True) as progress:
        print(Call(files, settings=list(map(parse_setting, settings or [])), master=master).suggest(progress), end="")


def plan(
    files: options.Files,
    config: options.Config = None,
    model: options.Model = None,
    settings: options.Settings = None,
    seed: options.Seed = 0,
    engine: options.Engine = None,
    master: options.Master = None,
    work: options.Work = None,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Show a job's blocks, pairs, largest keys, expected loss and cost, without running it."""
    overlay = list(map(parse_setting, settings or []))
    call = Call(files, config, model, overlay, seed, engine=engine, master=master, work=work, dedupe=len(files) == 1)
    with screen(quiet) as progress:
        planned = call.plan(progress)
    print(json.dumps(planned, indent=2) if as_json else words.plan_in_words(planned))
