"""A large new model should take at most three times as long as one of 4 states.

Each is timed as a whole command on a few rows, once the engines are in the cache.
"""

import os
import random
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from table import Row, Works, duration
from timing import Effort

from suites.startup import command

LIMIT, SMALL = 3, 4
FIXED = ["--set", "sd=1"]
DATA = "t,y\n0,3\n1,5\n2,4\n3,6\n4,2\n5,4\n"

# A model's text, for a size and a number near 1 that makes its kernels new.
Family = Callable[[int, float], str]


def named(start: str, step: list[str], reading: str, size: int, one: float) -> str:
    def each(*lines: str) -> str:
        places = [{"k": k, "next": (k + 1) % size, "last": (k - 1) % size} for k in range(size)]
        return "\n".join(line.format(one=one, **at) for line in lines for at in places)

    total = " + ".join(f"x{k}" for k in range(size))
    return f"""param sd ~ HalfNormal(1)
{each("state x{k}")}
obs y
init {{ {each(start)} }}
step {{ {each(*step)} }}
observe {{ y ~ {reading.format(mean=f"{one} * ({total}) / {size}")} }}
"""


def seasonal(period: int, one: float) -> str:
    return f"""param sd ~ HalfNormal(1)
state level, s[{period - 1}]
obs y
init {{ level ~ Normal(0, {one}); s ~ Normal(0, {one}) }}
step {{ level' ~ Normal(level, {one}); e ~ Normal(0, sd); s' = concat(e - sum(s), s[:-1]) }}
observe {{ y ~ Normal({one} * level + s[0], sd) }}
"""


START, READING = "x{k} ~ Normal(4, {one})", "Normal({mean}, 1)"
linear = partial(named, START, ["x{k}' ~ Normal(0.8 * x{k} + {one} * x{next} / 9, sd)"], READING)
curved = partial(named, START, ["x{k}' ~ Normal(0.8 * x{k} + {one} * sin(x{next}), sd)"], READING)
flowing = partial(named, START, ["d/dt x{k} = x{last} - {one} * x{k} * x{next} / 4"], READING)
compartments = partial(
    named,
    "x{k} ~ Poisson(4 * {one})",
    ["n{k} ~ Binomial(x{k}, 1 - exp(-{one} * x{next} / 9))", "x{k}' = x{k} - n{k} + n{last}"],
    "Poisson({mean} + 1)",
)


def seconds(family: Family, size: int, task: str, method: str) -> float:
    """The CPU time of the command."""
    with tempfile.TemporaryDirectory() as folder:
        model, data = Path(folder, "new.ssm"), Path(folder, "rows.csv")
        model.write_text(family(size, 1 + random.SystemRandom().random() / 100))
        data.write_text(DATA)
        before = os.times()
        wall, _ = command(task, model, data, "--method", method, *FIXED * (task != "fit"))
        return sum(os.times()[2:4]) - sum(before[2:4]) or wall  # Windows does not tell


def against_small(
    family: Family, size: int, task: str, method: str, effort: Effort, work: str
) -> Iterator[Row]:
    small, large = (
        min(seconds(family, count, task, method) for _ in range(effort.repeats))
        for count in (SMALL, size)
    )
    yield Row(work, duration(large), f"4 states {duration(small)}", large / small, at_most=LIMIT)


def works(effort: Effort) -> Works:
    cases = [
        ("100 named states", linear, 100, "filter", "kalman"),
        ("100 named states", linear, 100, "smooth", "kalman"),
        ("100 named states", linear, 100, "fit", "mle"),
        ("100 named states", curved, 100, "filter", "ukf"),
        ("100 named compartments", compartments, 100, "filter", "smc"),
        ("100 named equations", flowing, 100, "filter", "bootstrap"),
        ("a seasonal of 365", seasonal, 365, "filter", "kalman"),
    ]
    return {
        f"A new model, {name}, `{task}` by `{method}`": partial(
            against_small, family, size, task, method, effort
        )
        for name, family, size, task, method in cases
    }
