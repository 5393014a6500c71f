"""The site builds with no warning, needs no other host, and has the whole Python interface."""

import functools
import inspect
import re
import shlex
import subprocess
import sys
from urllib.parse import unquote, urlsplit

import driftline
from driftline.commands.likelihood import LogLikelihood
from driftline.render.opening import _RESULTS

from support.manual import PAGES
from support.shared_data import CHECKOUT


@functools.cache
def text(page):
    return page.read_text(encoding="utf-8")


@functools.cache
def ids(page):
    return set(re.findall(r'\sid="([^"]+)"', text(page)))


def build(site):
    """As `make docs` does."""
    _, *words, _ = shlex.split(re.search(r"sphinx-build .*", text(CHECKOUT / "Makefile"))[0])
    command = [sys.executable, "-m", "sphinx", *words, site]
    ran = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr


def broken_links(site):
    links = {
        (page.parent, tag, link if link[0] != "#" else page.name + link)
        for page in site.rglob("*.html")
        for tag, link in re.findall(r'<(\w+)[^<>]*\s(?:href|src)="([^"]+)"', text(page))
    }
    for folder, tag, link in links:
        url = urlsplit(link)
        if url.scheme or url.netloc:
            if tag != "a":  # the browser would fetch it
                yield link
            continue
        target = (folder / unquote(url.path)).resolve()
        if not target.is_file() or (url.fragment and unquote(url.fragment) not in ids(target)):
            yield link


def public(kind):
    return [name for name in vars(kind) if not name.startswith("_")]


# One test, so that two workers do not each build it.
def test_the_site_is_whole(tmp_path):
    build(tmp_path)
    assert not list(broken_links(tmp_path))
    styles = "".join(map(text, tmp_path.rglob("*.css")))
    assert not re.findall(r"""(?:url\(|@import)\s*["']?(?:https?:)?//""", styles)

    sidebar = text(tmp_path / "search.html")
    assert not [page.name for page in PAGES[1:] if f'"docs/{page.stem}.html"' not in sidebar]

    reference = tmp_path / "docs" / "reference.html"
    described = {".".join(name.split(".")[-n:]) for name in ids(reference) for n in (1, 2)}
    commands = {f"Model.{name}": getattr(driftline.Model, name) for name in public(driftline.Model)}
    names = {*driftline.__all__, *commands, *(kind.__name__ for kind in _RESULTS.values())}
    names |= {f"LogLikelihood.{name}" for name in public(LogLikelihood)}
    assert names - described == set()

    for name, command in (commands | {"select": driftline.select}).items():
        entry = text(reference).partition(f'id="driftline.{name}"')[2].partition('id="driftline')[0]
        shown = set(re.findall(r">(\w+)[<=]", entry))
        assert inspect.signature(command).parameters.keys() - shown <= {"self"}, name
