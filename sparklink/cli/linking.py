"""The commands that link."""

import json
import shutil
from pathlib import Path

from sparklink.api.linking import run_link, run_plan
from sparklink.api.running import Running
from sparklink.cli import options, words
from sparklink.cli.screen import screen
from sparklink.store.folder import check_target


def link(
    files: options.Files,
    out: options.Out,
    config: options.Config,
    model: options.Model = None,
    settings: options.Settings = None,
    seed: options.Seed = 0,
    known: options.Known = None,
    engine: options.Engine = None,
    master: options.Master = None,
    work: options.Work = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Find the records of two files that belong to the same person."""
    job = options.job_from(config, model, settings)
    check_target(out, overwrite)
    # The stages wait beside DIR until the result is whole, so that the same command resumes a killed run.
    own_work = Path(out.resolve().parent, f".{out.resolve().name}.work")
    with screen(quiet) as progress:
        result = run_link(files, job, known, Running(progress, seed, engine, master, work or own_work))
        with progress.step("write", None):
            result.save(out, overwrite=overwrite)
    shutil.rmtree(own_work, ignore_errors=True)
    if not quiet:
        print(words.closing_summary(result.summary, out))


def plan(
    files: options.Files,
    config: options.Config,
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
    job = options.job_from(config, model, settings)
    with screen(quiet) as progress:
        planned = run_plan(files, job, Running(progress, seed, engine, master, work))
    print(json.dumps(planned, indent=2) if as_json else words.plan_in_words(planned))
