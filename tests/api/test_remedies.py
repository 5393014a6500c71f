"""The command that a message advises works on the model that raised it."""

import re

import pytest

import driftline

START = "state x; obs y; init { x ~ Normal(0, 1) }; "
WALK = START + "step { x' ~ Normal(0.9 * x, 0.5) }; "
MODELS = {
    "linear": "const r = 1; " + WALK + "observe { y ~ Normal(x, r) }",
    "free": "param r ~ HalfNormal(1); " + WALK + "observe { y ~ Normal(x, r) }",
    "curved": "const r = 1; " + WALK + "observe { y ~ Normal(x + 0.1 * sin(x), r) }",
    "literal": WALK + "observe { y ~ Normal(x + 0.1 * sin(x), 0) }",
    "volatile": "param s ~ HalfNormal(1); " + WALK + "observe { y ~ Normal(0, s * exp(x / 2)) }",
    "counts": WALK + "observe { y ~ Poisson(exp(x - 1.5)) }",
    "regimes": """const r = 1; state x; obs y; init { x ~ Bernoulli(0.5) }
        step { x' ~ Bernoulli(0.9 if x == 1 else 0.1) }; observe { y ~ Normal(x, r) }""",
    "rare": """const p = 0.01; state x; obs y; init { x ~ Binomial(10, p) }
        step { x' ~ Binomial(10, p) }; observe { y ~ Binomial(x, 0.9) }""",
    "unbounded": """state x; obs y; init { x ~ Poisson(0.2) }
        step { x' ~ Poisson(0.2) }; observe { y ~ Binomial(x, 0.9) }""",
}
# The model, its command, and every flag that the message should advise.
TABLE = [
    ("linear", "filter --method hmm", ["--method kalman"]),
    ("linear", "filter --method bootstrap --set r=0", ["--method kalman"]),
    ("curved", "smooth --method nuts --set r=0", ["--method ukf"]),
    ("free", "fit --method mle --filter hmm", ["--filter kalman"]),
    ("curved", "filter --method kalman", ["--method smc", "--method ekf", "--method ukf"]),
    ("curved", "filter --method smc --set r=0", ["--method ukf"]),
    ("curved", "filter --method kalman --set r=0", ["--method ukf", "--method ekf"]),
    ("volatile", "filter --method kalman --set s=1", ["--method smc"]),
    ("volatile", "smooth --method ukf --set s=1", ["--method smc"]),
    ("counts", "filter --method kalman", ["--method smc"]),
    ("counts", "filter --method ukf", ["--method smc"]),
    ("regimes", "filter --method kalman", ["--method hmm"]),
    ("regimes", "forecast --steps 1 --method ekf", ["--method hmm"]),
    ("regimes", "filter --method wide-sense", ["--method hmm"]),
    ("rare", "filter --method bootstrap --particles 1000", ["--method hmm"]),
]


@pytest.fixture
def run(cli, folder):
    (folder / "d.csv").write_text("y\n0\n0\n1\n0\n0\n4\n0\n")
    for name, text in MODELS.items():
        (folder / f"{name}.ssm").write_text(text)

    def run(name, line):
        command, _, flags = line.partition(" ")
        return cli(f"{command} {name}.ssm d.csv --no-residuals {flags}")

    return run


def advised(message):
    offers = re.findall(r"(--method|--filter) ([\w-]+(?:(?:, | or )[\w-]+)*)", message)
    return list(
        dict.fromkeys(
            f"{flag} {name}" for flag, names in offers for name in re.split(", | or ", names)
        )
    )


@pytest.mark.parametrize(("name", "line", "expected"), TABLE)
def test_each_advised_method_runs(run, name, line, expected):
    flags = advised(run(name, f"{line} --seed 1").err)
    assert flags == expected
    for flag in flags:
        ran = run(name, f"{line} --seed 1 {flag}")
        assert ran.status == 0, ran.err


def test_select_and_compare_advise_in_their_own_flags(run, cli):
    line = "select linear.ssm regimes.ssm --data d.csv --method kalman"
    (flag,) = advised(cli(line).err)
    assert cli(f"{line} {flag}").status == 0
    line = "compare linear.ssm d.csv --seed 1 --particles 500 --methods hmm,kalman"
    assert cli(f"{line} {re.findall(r'--methods [a-z,]+[a-z]', cli(line).err)[-1]}").status == 0


@pytest.mark.parametrize(("name", "flags"), [("curved", "--set r=0"), ("literal", "")])
def test_auto_takes_a_method_that_can_run_a_reading_with_no_noise(run, name, flags):
    ran = run(name, f"filter --json {flags}")
    assert (ran.status, ran.json["method"]) == (0, "ukf")


def test_with_no_such_method_it_says_so_and_offers_none(run):
    ran = run("regimes", "filter --set r=0")
    assert ran.status == 2 and "'y' has an sd of 0" in ran.err and not advised(ran.err)
    assert driftline.parse(MODELS["regimes"]).check(set={"r": 0}).to_dict()["auto"] == {}


def test_particles_that_died_out_are_not_an_impossible_observation(run):
    line = "filter --method bootstrap --particles 2000 --seed 1"
    died = run("rare", line).err
    assert "died out" in died and "impossible" not in died
    with pytest.raises(driftline.InferenceError, match="'y' is impossible") as caught:
        driftline.parse(MODELS["rare"]).filter({"y": [0, 11]}, method="bootstrap", seed=1)
    assert "--particles" not in caught.value.hint
    line = "filter --particles 2000 --seed 1"
    more = re.search(r"--particles \d+", run("unbounded", line).err)[0]
    assert run("unbounded", f"{line} {more}").status == 0


@pytest.mark.parametrize(
    ("name", "line", "drawn"),
    [
        ("linear", "filter", False),
        ("regimes", "smooth", False),
        ("curved", "forecast --steps 1 --method ukf", False),
        ("curved", "filter", True),
        ("free", "filter --draws 20", True),
    ],
)
def test_a_seed_is_drawn_only_if_it_is_needed(run, name, line, drawn):
    assert ("drew the seed" in run(name, line).err) == drawn
