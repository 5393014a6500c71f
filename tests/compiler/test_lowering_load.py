"""`load` reads numbers from files beside the model, and nothing else."""

import os

import numpy as np
import pytest

from driftline.common.errors import ModelError, Source
from driftline.compiler.compile import compile_model
from driftline.compiler.lowering import loading


def load(folder, arguments):
    program = compile_model(Source(f"const w = load({arguments})", folder=folder))
    return next(iter(program.constants.values())).tolist()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ('\ufeff1, 2\r\n"3",4e0\r\n\r\n', [[1, 2], [3, 4]]),
        ("# weights\n1 2\n3\t4", [[1, 2], [3, 4]]),
        ("1,2,3", [1, 2, 3]),
        ("1\n2\n3\n", [1, 2, 3]),
        ("7", [7]),
    ],
)
def test_tables(tmp_path, content, expected):
    (tmp_path / "w.csv").write_bytes(content.encode())
    assert load(tmp_path, '"w.csv"') == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"a,b\n1,2", "line 1, column 1 holds 'a'"),
        (b"1,2\n3,", "line 2, column 2 is empty"),
        (b"1,2\n3", "line 2 has 1 value"),
        (b"1\n\n3", "line 2 is blank"),
        (b"1,2\n3,nan", r"element \[1, 1\] is not finite"),
        (b"\n", "no numbers"),
        (b"\xff\xfe1", "not UTF-8"),
    ],
)
def test_bad_tables(tmp_path, content, words):
    (tmp_path / "w.csv").write_bytes(content)
    with pytest.raises(ModelError, match=words):
        load(tmp_path, '"w.csv"')


def test_numpy_files(tmp_path):
    matrix = np.asfortranarray([[1, 2, 3], [4, 5, 6]], dtype=">i4")
    np.save(tmp_path / "w.npy", matrix)
    np.savez_compressed(tmp_path / "net.npz", W1=matrix[:1], bias=2.5)
    assert load(tmp_path, "'w.npy'") == matrix.tolist()
    assert load(tmp_path, '"net.npz", "W1"') == [[1, 2, 3]]
    assert load(tmp_path, '"net.npz", "bias"') == 2.5
    with pytest.raises(ModelError, match="did you mean 'W1'"):
        load(tmp_path, '"net.npz", "w1"')
    with pytest.raises(ModelError, match="it holds 'W1' and 'bias'"):
        load(tmp_path, '"net.npz"')


@pytest.mark.parametrize("array", [np.array([{}]), np.array(["1"]), np.array([1j])])
def test_only_real_numbers_are_read(tmp_path, array):
    np.save(tmp_path / "w.npy", array)
    with pytest.raises(ModelError, match="does not hold real numbers"):
        load(tmp_path, '"w.npy"')


@pytest.mark.parametrize(("name", "key"), [("w.npy", ""), ("w.npz", ', "W"')])
def test_a_damaged_file_gives_numbers_or_a_model_error(tmp_path, name, key):
    np.save(tmp_path / "w.npy", np.eye(2))
    np.savez_compressed(tmp_path / "w.npz", W=np.eye(2))
    whole, refused = (tmp_path / name).read_bytes(), 0
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x15]) + whole[at + 1 :]):
            (tmp_path / name).write_bytes(damaged)
            try:
                load(tmp_path, f'"{name}"{key}')
            except ModelError:
                refused += 1
    assert refused >= len(whole)


def test_a_size_is_refused_from_the_header_alone(tmp_path):
    with (tmp_path / "w.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ModelError, match="too many numbers"):
        load(tmp_path, '"w.npy"')


def test_a_large_file_is_refused(tmp_path):
    with (tmp_path / "w.csv").open("wb") as file:
        file.truncate(loading.MAX_LOADED_BYTES + 1)
    with pytest.raises(ModelError, match="too large"):
        load(tmp_path, '"w.csv"')


@pytest.mark.parametrize("make", [os.mkdir, os.mkfifo])
def test_only_a_regular_file_is_opened(tmp_path, make):
    make(tmp_path / "w.csv")
    with pytest.raises(ModelError, match="not a regular file"):
        load(tmp_path, '"w.csv"')
