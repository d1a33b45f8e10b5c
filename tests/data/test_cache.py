"""Two builders of one entry, where locks do nothing or are refused."""

import errno
import fcntl
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from unrollkit.data.cache import Entry
from unrollkit.files import write_json


@pytest.fixture
def entry(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    return Entry.named(tmp_path, "scans", "key")


def builder(name, between=lambda: None):
    def build(folder):
        write_json(folder / "first.json", name)
        between()
        write_json(folder / "second.json", name)
        return {"by": name}

    return build


def assert_whole(entry, name):
    files = {path.name: path.read_text() for path in entry.folder.iterdir()}
    assert files.pop("facts.json") and entry.facts == {"by": name}
    assert files == {"first.json": f'"{name}"', "second.json": f'"{name}"'}
    assert [path for path in entry.folder.parent.iterdir() if path.is_dir()] == [entry.folder]


def test_the_slower_of_two_builders_leaves_the_finished_entry_alone(entry):
    began, overtaken = threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(entry.ensure, builder("slow", lambda: began.set() or overtaken.wait(9)))
        began.wait(9)
        assert entry.ensure(builder("fast")) == {"by": "fast"}
        overtaken.set()
        assert slow.result() == {"by": "fast"}
    assert_whole(entry, "fast")


def test_a_node_that_has_not_yet_seen_the_entry_does_not_delete_it(entry, monkeypatch):
    entry.ensure(builder("first"))
    with monkeypatch.context() as patch:
        patch.setattr(Entry, "done", False)
        assert entry.ensure(builder("stale")) == {"by": "first"}
    assert entry.facts == {"by": "first"} and len(list(entry.folder.iterdir())) == 3


def test_what_dead_builders_left_is_replaced(entry):
    write_json(entry.folder / "half" / "written.json", 0)
    write_json(entry.folder.with_suffix(".partial") / "dead" / "first.json", 0)
    entry.ensure(builder("new"))
    assert_whole(entry, "new")


def test_a_failed_build_raises_and_a_refused_lock_does_not(entry, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.raises(ZeroDivisionError):
        entry.ensure(builder("failed", lambda: 1 / 0))
    assert not entry.done and not list(entry.folder.parent.rglob("*.json"))
    entry.ensure(builder("next"))
    assert_whole(entry, "next")
