"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
import yaml

from sparklink.cli.main import run
from sparklink.compare.comparators.registry import COMPARATORS
from sparklink.models.registry import MODELS
from sparklink.spec.job import Job
from sparklink.spec.loading import load_job

ROOT = Path(__file__).parents[2]
PAGES = {page.name: page for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text("utf-8"), re.DOTALL)


def test_the_tutorial_and_the_estimates(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks("tutorial.md", "sh")).splitlines():
        command, _, file = line.partition(" > ")
        assert run(shlex.split(command)[1:]) == 0, capsys.readouterr().err
        printed = capsys.readouterr().out
        if file:
            Path(file).write_text(printed, "utf-8")
    names = {}
    for code in blocks("tutorial.md", "python") + blocks("analysis.md", "python"):
        exec(code, names)
    assert names["result"].summary["links"] > 650
    assert all(names[table].loc["years", "std_error"] > 0 for table in ("linear", "logistic", "pooled"))


@pytest.mark.parametrize("text", blocks("job-file.md", "yaml"), ids=lambda text: str(len(text)))
def test_the_example_jobs_load(text):
    assert list(load_job(yaml.safe_load(text)).fields) == list(yaml.safe_load(text)["fields"])


def test_the_references_name_every_key():
    jobs, models = (PAGES[page].read_text("utf-8") for page in ("job-file.md", "models.md"))
    assert not [name for name in [*Job.model_fields, *COMPARATORS] if f"`{name}" not in jobs]
    settings = {name for model in MODELS.values() for name in model.model_fields} - {"name"}
    assert not [name for name in [*MODELS, *settings] if f"`{name}" not in models]


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links(page):
    for file, section in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[page].read_text("utf-8")):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists()
        assert not section or f"# {section.replace('-', ' ')}\n" in target.read_text("utf-8").lower()
