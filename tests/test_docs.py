import re

from helpers import ROOT


def test_every_source_file_that_the_docs_name_exists():
    folders = "src", "tests", "scripts", "benchmarks"
    files = [f"/{path.as_posix()}" for name in folders for path in (ROOT / name).rglob("*.py")]
    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
    named = {
        (page.name, name)
        for page in pages
        for name in re.findall(r"`([a-z][a-z_/\d]*\.py)\b", page.read_text(encoding="utf-8"))
    }
    assert len(named) > 50
    assert not [one for one in named if not any(file.endswith(f"/{one[1]}") for file in files)]


def test_every_benchmark_that_the_docs_name_exists():
    text = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/**/*.md"))
    named = set(re.findall(r"\bbenchmarks\.(\w+)\.(\w+)", text))
    assert named
    assert not [one for one in named if not (ROOT / "benchmarks/{}/{}.py".format(*one)).is_file()]
