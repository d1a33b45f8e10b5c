import time

import pytest

from unrollkit.errors import UnrollkitError
from unrollkit.io.text import load_yaml, parse_yaml

TEXT = "name: café\nset:\n  lr: 1e-4  # small\ngrid: {patch: [8×32×32], approximation: [on, off]}\n"
EXPECTED = {
    "name": "café",
    "set": {"lr": 0.0001},
    "grid": {"patch": ["8×32×32"], "approximation": [True, False]},
}


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings_and_newlines_read_alike(tmp_path, encoding, newline):
    path = tmp_path / "space.yaml"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert load_yaml(path) == EXPECTED


def test_a_code_page_is_tolerated_in_comments_only(tmp_path):
    path = tmp_path / "scan.yaml"
    path.write_bytes("step: 3  # 3°\n".encode("cp1252"))
    assert load_yaml(path) == {"step": 3}
    path.write_bytes("step: 3\nname: café\n".encode("cp1252"))
    with pytest.raises(UnrollkitError, match="line 2.*UTF-8"):
        load_yaml(path)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("010", 10),
        ("09", 9),
        ("-3", -3),
        ("10_000", 10000),
        ("0x16", "0x16"),
        ("1:30", "1:30"),
        ("2024-01-02", "2024-01-02"),
        ("1E3", 1000.0),
        ("-.5", -0.5),
        ("'1e-4'", "1e-4"),
        ("OFF", False),
        ("", None),
    ],
)
def test_scalars_mean_what_they_look_like(text, value):
    parsed = parse_yaml(f"key: {text}", "test")["key"]
    assert parsed == value
    assert type(parsed) is type(value)


def test_aliases_and_merges_work():
    parsed = parse_yaml("a: &base {x: 1, y: 2}\nb: {<<: *base, y: 3}", "test")
    assert parsed["b"] == {"x": 1, "y": 3}


BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(12)
)
REFUSED = {
    "line 4 repeats the key steps": "set:\n  steps: 1\n  seed: steps\n  steps: 2",
    "aliases repeat": BOMB,
    "counting what aliases": "a: &a [*a]",
    "nested deeper": "[" * 100 + "]" * 100,
    "nest": "[" * 400_000,
    "limit of 1 MB": "# padding\n" * 100_001,
    "200,000 values": "[" + "1," * 450_000 + "]",
    "python/name": "a: !!python/name:math.pi",
    "Indent with spaces": "set:\n\tsteps: 1",
    "single quotes": "projections: *.tif",
    "not valid YAML": "a: " + "9" * 5000,
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_files_are_refused_within_seconds(tmp_path, message):
    path = tmp_path / "space.yaml"
    path.write_text(REFUSED[message])
    start = time.process_time()
    with pytest.raises(UnrollkitError, match=f"space.yaml.*{message}"):
        load_yaml(path)
    assert time.process_time() - start < 5


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(UnrollkitError, match="absent.yaml: No such file"):
        load_yaml(tmp_path / "absent.yaml")
