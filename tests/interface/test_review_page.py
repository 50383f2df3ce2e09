"""The review page, in Chromium and by keyboard, against the real command."""

import http.client
import os
import re
import shlex
import subprocess
import sys
from contextlib import contextmanager
from urllib.parse import urlparse

import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

import sparklink
from sparklink.cli.main import run
from tests.analysis.test_report import MARKUP, chromium
from tests.models.test_awkward import HOME, NAME, with_look_alikes
from tests.truth import score_entities

pytestmark = pytest.mark.xdist_group("browser")


@pytest.fixture(scope="module")
def juniors(tmp_path_factory):
    """A result in which sons are merged with their fathers, and its truth."""
    folder, (file, truth) = tmp_path_factory.mktemp("juniors"), with_look_alikes([*NAME, "sex", *HOME])
    file.assign(note=f"={MARKUP}</script>").to_csv(folder / "all.csv", index=False)
    sparklink.dedupe(folder / "all.csv", settings={"fields.note": "exact"}).save(folder / "result")
    return folder / "result", truth


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium(), args=["--no-proxy-server"])
        page, problems = browser.new_page(), []
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda asked: urlparse(asked.url).hostname in ("127.0.0.1", None) or problems.append(asked))
        yield page
        browser.close()
    assert problems == []


@contextmanager
def served(*arguments):
    command = [sys.executable, "-m", "sparklink", "review", *map(str, arguments), "--open"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | {"BROWSER": "true"}) as server:
        try:
            yield server, re.search(r"http://\S+", server.stdout.readline())[0]
        finally:
            server.kill()


def answer(page, truth, count):
    person = truth.set_index("rec_id")["entity"]
    for _ in range(count):
        place = page.inner_text("#place")
        x, y = page.locator("#pair tr:first-child th").all_inner_texts()[1:]
        page.keyboard.press("y" if person[x] == person[y] else "n")
        expect(page.locator("#place")).not_to_have_text(place, timeout=30_000)


def test_from_the_first_pair_to_a_better_result(page, juniors, tmp_path):
    (result, truth), sheet = juniors, tmp_path / "answers.csv"
    with served(result, "--purpose", "teach", "--out", sheet) as (server, url):
        page.goto(url)
        assert f"={MARKUP}</script>" in page.inner_text("#pair") and not page.locator("img").count()
        assert page.locator("#pair mark").count()
        page.keyboard.press("r")
        expect(page.locator("#around h3").first).to_be_visible()
        page.keyboard.press("u")
        expect(page.locator("#place")).to_contain_text("Pair 2 of 20")
        page.keyboard.press("b")
        expect(page.locator("[aria-pressed=true]")).to_contain_text("Unsure")
        answer(page, truth, 7)
        page.reload()
        expect(page.locator("#place")).to_have_text("Pair 8 of 20. 7 answered.")
        answer(page, truth, 18)
        server.kill()
        server.wait()
        page.keyboard.press("y")
        expect(page.locator("#trouble")).to_contain_text("Not saved")
        expect(page.locator("#place")).to_have_text("Pair 26 of 40. 25 answered.")
    with served(result, "--purpose", "teach", "--out", sheet) as (server, url):
        page.goto(url)
        expect(page.locator("#place")).to_have_text("Pair 26 of 40. 25 answered.")
        answer(page, truth, 75)
        expect(page.locator("#outlook")).to_contain_text(re.compile("After 100 answers.*counts for more in: dob"))
        page.keyboard.press("f")
        assert server.wait(30) == 0
    assert run(shlex.split(page.inner_text("#next"))[1:]) == 0
    before, after = (score_entities(sparklink.load(one).entities, truth).errors for one in (result, f"{result}_taught"))
    assert after < before / 2


def test_an_audits_intervals_narrow(page, juniors, tmp_path):
    def width():
        low, high = map(float, re.findall(r"([\d.]+)% to ([\d.]+)%", page.inner_text("#outlook"))[0])
        return high - low

    with served(juniors[0], "--purpose", "audit", "--limit", 80, "--out", tmp_path / "audit.csv") as (_, url):
        page.goto(url)
        assert not re.search("probability|in its entity|a candidate|expected", page.inner_text("#data"))
        answer(page, juniors[1], 8)
        early = width()
        answer(page, juniors[1], 72)
        assert width() < early
    assert sparklink.evaluate(juniors[0], audit=tmp_path / "audit.csv").figures["answered"] == 80


def test_the_page_as_one_file(page, juniors, tmp_path):
    assert run(["review", str(juniors[0]), "--purpose", "audit", "--out", str(tmp_path / "sheet.html")]) == 0
    page.goto((tmp_path / "sheet.html").as_uri())
    answer(page, juniors[1], 5)
    page.reload()
    with page.expect_download() as download:
        page.keyboard.press("f")
    download.value.save_as(tmp_path / download.value.suggested_filename)
    assert sparklink.evaluate(juniors[0], audit=tmp_path / "sheet.csv").figures["answered"] == 5
    assert pd.read_csv(tmp_path / "sheet.csv")["a_note"].str.startswith("'=").all()


def test_the_server_answers_only_its_own_page(juniors, tmp_path, capsys):
    sheet = tmp_path / "answers.csv"
    with served(juniors[0], "--out", sheet) as (_, url):
        address = urlparse(url)
        own, body = {"Origin": f"http://{address.netloc}"}, '{"row": 0, "match": "yes", "had": 1}'

        def status(method, path, headers, body=None):
            connection = http.client.HTTPConnection(address.hostname, address.port)
            connection.request(method, path, body, headers)
            return connection.getresponse().status

        assert address.hostname == "127.0.0.1"
        assert status("GET", address.path, {}) == 200
        assert status("GET", "/", {}) == status("GET", "/guess/", {}) == 403
        assert status("GET", address.path, {"Host": f"elsewhere.invalid:{address.port}"}) == 403
        for headers in ({}, {"Origin": "http://elsewhere.invalid"}, {"Origin": "null"}):
            assert status("POST", address.path + "answer", headers, body) == 403
        for odd in ("", "[]", body.replace("yes", "=1"), body.replace("0", "-1")):
            assert status("POST", address.path + "answer", own, odd) == 400
        assert not sheet.exists()
        assert status("POST", address.path + "answer", own, body) == 200
        assert run(["review", str(juniors[0]), "--open", "--out", str(sheet)]) == 2
    assert run(["review", str(juniors[0]), "--open", "--purpose", "audit", "--out", str(sheet)]) == 2
    assert re.search("(?s)another review is writing.*not a sheet of this review", capsys.readouterr().err)
