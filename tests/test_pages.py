"""The manual's index, links and commands are those of the project."""

import re
from pathlib import Path

import pytest
from public import public_names

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def test_the_index_has_each_public_name_once_and_leads_to_it():
    listed = []
    index = ROOT / "docs/api.md"
    for page, row in re.findall(r"^\| \[.*\]\(([^#)]*).*\) \| (.*) \|$", index.read_text(), re.M):
        text = (index.parent / (page or index.name)).read_text()
        for name in re.findall(r"`(\S+)`", row):
            assert name.split(".")[-1] in text
            listed.append(f"torch_chexp.{name}")
    assert sorted(listed) == sorted([*public_names(), "torch_chexp.__version__"])


@every_page
def test_links_and_make_targets_exist(page):
    text = page.read_text()
    for file, anchor in re.findall(r"\]\((?!https:)([^#)]*)#?([^)]*)\)", text):
        target = page.parent / (file or page.name)
        assert target.exists() and (not anchor or anchor in anchors(target)), (file, anchor)
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert set(re.findall(r"(?:^|`)make ([\w-]+)", text, re.MULTILINE)) <= set(targets)


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text() for page in PAGES[1:])


def test_every_example_is_listed_and_run():
    listed, run = ((ROOT / x).read_text() for x in ("docs/examples.md", "tests/test_manual.py"))
    scripts = [script.name for script in ROOT.glob("examples/*.py")]
    assert scripts and all(name in listed and f'run("{name}"' in run for name in scripts)
