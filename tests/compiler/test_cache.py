import ctypes
import importlib
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from numba import int64
from numba.extending import intrinsic

from driftline.compiler import cache
from driftline.compiler.runtime.jit import entry

KERNEL = """
def answer(x, out, log_weight, work, theta, constants, now, n, key, first):
    return n + {}
"""
# Prints a result, and whether anything had to be compiled for it.
PROGRAM = """
import numpy as np
from numba.core import event
from driftline.compiler import cache
from driftline.compiler.runtime.intrinsics import call_kernel, pointer
from driftline.compiler.runtime.jit import entry

SOURCE = '''
from driftline.compiler.runtime.elementary import exp
from driftline.compiler.runtime.special import i0e

def kernel(x, out, log_weight, work, theta, constants, now, n, key, first):
    out[0] = exp(1.0) + i0e(0.0)
    return 0
'''

@entry
def run(address, out):
    p = pointer(out)
    call_kernel(address, p, p, p, p, p, p, p, 1, 0, 0)
    return out[0]

with event.install_recorder("numba:run_pass") as passes:
    print(run(cache.load_kernels(SOURCE, ["kernel"])["kernel"], np.zeros(1)), bool(passes.buffer))
"""
CLOSURES = """
import sys
from driftline.compiler.runtime.jit import entry

def adder(amount):
    return entry(lambda x: x + amount)

functions = [adder(int(amount)) for amount in sys.argv[1:]]
both = entry(lambda: first(0) * 10 + second(0))
if len(functions) == 2:
    first, second = functions
    print(both())
else:
    print(functions[0](0))
"""
# Fails if one of our functions is untraceable, or if we extend numba where no fingerprint looks.
FINGERPRINTS = """
import importlib, pathlib
from numba.core.dispatcher import Dispatcher
from numba.core.typing.templates import builtin_registry
from driftline import compiler, inference
from driftline.compiler.fingerprint import fingerprint

for package in (compiler, inference):
    root = pathlib.Path(package.__path__[0])
    for path in sorted(root.rglob("*.py")):
        if "runtime.jit import" in path.read_text():
            name = ".".join([package.__name__, *path.relative_to(root).with_suffix("").parts])
            for value in vars(importlib.import_module(name)).values():
                if isinstance(value, Dispatcher):
                    print(fingerprint(value).digest.hex())
for template in builtin_registry.functions + builtin_registry.attributes:
    overload = getattr(template, "_overload_func", None)
    if overload and str(overload.__module__).startswith("driftline"):
        assert template.key.__module__.startswith("driftline"), overload
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DRIFTLINE_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def start(script, *arguments, **variables):
    command = [sys.executable, "-B", str(script), *arguments]
    return subprocess.Popen(command, env=os.environ | variables, stdout=subprocess.PIPE, text=True)


def finish(process):
    output, _ = process.communicate(timeout=120)
    assert process.returncode == 0
    return output.split()


def adder(amount):
    """A new dispatcher each time, so only the disk can remember."""
    return entry(lambda x: x + amount)


def was_compiled(amount, x=1):
    function = adder(amount)
    assert function(x) == x + amount
    return not function.stats.cache_hits


def test_each_signature_and_captured_value_has_its_own_file(folder):
    cases = [(1, 1), (1, 1.5), (2, 1)]
    assert [was_compiled(*case) for case in cases] == [True] * 3
    assert [was_compiled(*case) for case in cases] == [False] * 3
    assert len(list(folder.iterdir())) == 3


def flip(content, place):
    damaged = bytearray(content)
    damaged[place] ^= 1
    return bytes(damaged)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:20],
        lambda content: content[:-1],
        lambda content: content + b"\0",
        lambda content: bytes(len(content)),
        lambda content: flip(content, 0),
        lambda content: flip(content, len(content) // 3),
    ],
)
def test_a_damaged_file_is_replaced_without_being_unpickled(folder, damage, monkeypatch):
    was_compiled(1)
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    with monkeypatch.context() as patch:
        patch.setattr(pickle, "loads", lambda _: pytest.fail("a damaged file was unpickled"))
        assert was_compiled(1)
    assert not was_compiled(1)


def test_a_sound_file_of_another_function_is_refused(folder):
    was_compiled(1)
    (original,) = folder.iterdir()
    was_compiled(2)
    (other,) = set(folder.iterdir()) - {original}
    other.write_bytes(original.read_bytes())
    assert was_compiled(2)
    assert not was_compiled(2)


def test_an_unusable_folder_only_means_no_caching(folder):
    folder.write_text("a file where the folder should be")
    assert was_compiled(1)
    assert was_compiled(1)


def test_pruning_drops_the_longest_unused_and_spares_other_files(folder, monkeypatch):
    for amount in (1, 2):
        was_compiled(amount)
    size = max(path.stat().st_size for path in folder.iterdir())
    (folder / "notes.txt").write_bytes(bytes(10 * size))
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    monkeypatch.setattr(cache, "MAX_BYTES", 2.5 * size)
    assert [was_compiled(amount) for amount in (1, 3, 1, 3, 2)] == [False, True, False, False, True]
    assert (folder / "notes.txt").exists()


def test_threads_share_one_kernel_for_each_source(folder):
    sources = [KERNEL.format(1), KERNEL.format(2)] * 4
    with ThreadPoolExecutor(4) as pool:
        loaded = list(
            pool.map(lambda text: cache.load_kernels(text, ["answer"])["answer"], sources)
        )
    assert loaded == loaded[:2] * 4
    assert loaded[0] != loaded[1]


def test_racing_processes_leave_a_cache_that_serves_only_their_processor(folder, tmp_path):
    script = tmp_path / "program.py"
    script.write_text(PROGRAM)
    results = [finish(process)[0] for process in [start(script) for _ in range(3)]]
    assert float(results[0]) == pytest.approx(3.718281828459045, rel=1e-15)
    assert len(set(results)) == 1
    assert {path.suffix for path in folder.iterdir()} == {".jit"}
    warm, generic = start(script), start(script, NUMBA_CPU_NAME="generic")
    assert finish(warm) == [results[0], "False"]
    value, compiled = finish(generic)
    assert (float(value), compiled) == (pytest.approx(float(results[0]), rel=1e-15), "True")


def test_functions_of_one_name_from_two_processes_stay_apart(folder, tmp_path):
    script = tmp_path / "closures.py"
    script.write_text(CLOSURES)
    assert [finish(process) for process in [start(script, "1"), start(script, "2")]] == [
        ["1"],
        ["2"],
    ]
    assert finish(start(script, "1", "2")) == ["12"]


# A project in three folders. Each {hole} is a place to edit, and holds 1 or "" at first.
PROJECT = {
    "far/values.py": """
from typing import NamedTuple
import numpy as np

CONSTANT, BY_ATTRIBUTE, UNUSED = {constant}, {attribute}, {unused_constant}
TABLE = np.ones(2000)
TABLE[1000] = {array}

class Pair(NamedTuple):
    {fields}

    def unused(self):
        return {unused_method}
""",
    "near/callees.py": """
from numba import types
from numba.extending import intrinsic, overload
from driftline.compiler.runtime.jit import inlined, routine
from far.values import CONSTANT
{comment}
def helper():
    return {helper}

@intrinsic
def built(_):
    return types.int64(), lambda context, *_: context.get_constant(types.int64, helper())

def overloaded():
    raise NotImplementedError

@overload(overloaded)
def _implementation():
    return lambda: {overload}

@inlined
def deep(x={default}):
    return x + {callee} + CONSTANT

@routine
def callee():
    return deep() + built() + overloaded()

@routine
def unused():
    return {unused_function}
""",
    "top/main.py": """
from driftline.compiler.runtime.jit import entry
from far import values
from near.callees import callee

@entry
def total(pair):
    return callee() + values.BY_ATTRIBUTE + values.TABLE[1000] + pair.first

def run():
    return total(values.Pair(1, 2)), not total.stats.cache_hits
""",
}
USED = ["callee", "constant", "attribute", "array", "helper", "overload", "default"]
UNUSED = ["unused_constant", "unused_function", "unused_method"]
UNEDITED = dict.fromkeys(USED + UNUSED, 1) | {"comment": "", "fields": "first: int; second: int"}


@pytest.fixture
def project(folder, tmp_path, monkeypatch):
    """Writes the project with some edits, and imports it afresh."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in list(sys.modules):
            if name.partition(".")[0] in ("far", "near", "top"):
                del sys.modules[name]

    def load(**edits):
        forget()
        for name, text in PROJECT.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text.format(**UNEDITED | edits))
        importlib.invalidate_caches()
        return importlib.import_module("top.main")

    yield load
    forget()


def test_an_edit_to_anything_that_a_function_reaches_recompiles_it(project):
    assert project().run() == (8, True)
    for place in USED:
        assert project(**{place: 2}).run() == (9, True), place
    assert project(fields="second: int; first: int").run() == (9, True)
    assert project().run() == (8, False)


def test_an_edit_to_anything_else_keeps_the_cache(project):
    assert project().run() == (8, True)
    edits = dict.fromkeys(UNUSED, 2) | {"comment": "# moves every line\n\n"}
    assert project(**edits).run() == (8, False)


def test_a_generated_kernel_follows_an_edit_to_what_it_calls(project):
    source = "from near import callees\n" + KERNEL.format("callees.callee()")
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 10)
    for helper, expected in [(1, 5), (2, 6)]:
        project(helper=helper)
        kernel = cache._compile_kernel(cache._execute(source, "top.kernels").answer)
        assert signature(kernel.address)(*[0] * 10) == expected


def test_a_constant_changed_after_a_callee_was_compiled_does_not_poison_the_cache(project):
    main = project()
    assert main.callee() == 5
    sys.modules["near.callees"].CONSTANT = 2
    assert main.run() == (8, True)  # numba keeps the callee that it has
    assert project(constant=2).run() == (9, True)


def test_what_cannot_be_traced_is_not_cached(folder):
    class Settings:
        amount = 1

    @intrinsic
    def amount(_):
        return int64(), lambda context, *_: context.get_constant(int64, Settings.amount)

    for Settings.amount in (1, 2):
        assert entry(lambda: amount())() == Settings.amount
    assert not folder.exists()


def test_all_our_compiled_functions_have_the_same_fingerprint_in_every_process(tmp_path):
    script = tmp_path / "fingerprints.py"
    script.write_text(FINGERPRINTS)
    first, second = [start(script, PYTHONHASHSEED=seed) for seed in "12"]
    digests = finish(first)
    assert len(digests) > 100
    assert finish(second) == digests
