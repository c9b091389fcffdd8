"""MkDocs hooks: the pages at the repository's root, and the references that come from the code."""

import argparse
import re
from pathlib import Path

from mkdocs.structure.files import File

import napari_emseg
from napari_emseg.cli.parser import build_parser

ROOT = Path(__file__).resolve().parents[1]
AT_THE_ROOT = {
    "index.md": "README.md",
    "CHANGELOG.md": "CHANGELOG.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
    "CITATION.cff": "CITATION.cff",
    "LICENSE": "LICENSE",
}


def on_files(files, config):
    for name, source in AT_THE_ROOT.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        files.append(File.generated(config, name, content=re.sub(r'(?<=[("])docs/', "", text)))
    return files


def on_page_markdown(markdown, page, **_):
    reference = {"command-line.md": commands, "python.md": calls}.get(page.file.src_uri, list)
    return "\n\n".join([markdown.replace("](../", "]("), *reference()])


def commands():
    (chosen,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    yield "## Every command"
    for name, parser in chosen.choices.items():
        parser.epilog = None  # the same for all, and on this page already
        yield f"### emseg {name}\n\n```text\n{parser.format_help()}```"


def calls():
    yield "## Every name"
    for name in napari_emseg.__all__:
        yield f"::: {getattr(napari_emseg, name).__module__}.{name}"
