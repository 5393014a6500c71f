"""An unknown name gets the hint that fits where it stands, and no far-fetched guess."""

import pytest

import driftline

MODEL = "param a ~ {prior}; state x; obs y; init {{ x = {value} }}; step {{ x' = x }}\n"
MODEL += "observe {{ y ~ {law} }}"
SOUND = {"prior": "Normal(0, 1)", "value": "a", "law": "Normal(x, 1)"}


def hint(**parts):
    with pytest.raises(driftline.ModelError) as caught:
        driftline.parse(MODEL.format(**SOUND | parts))
    return caught.value.hint


@pytest.mark.parametrize("place", ["prior", "law"])
@pytest.mark.parametrize(
    ("theirs", "ours", "arguments"),
    [
        *((name, "Normal", "(0, 1)") for name in ("dnorm", "rnorm", "normal", "N", "Nromal")),
        ("dpois", "Poisson", "(2)"),
        ("dgamma", "Gamma", "(2, 1)"),
        ("student_t", "StudentT", "(4, 0, 1)"),
        ("runif", "Uniform", "(0, 1)"),
    ],
)
def test_a_distribution_by_another_name(place, theirs, ours, arguments):
    assert hint(**{place: theirs + arguments}) == f"did you mean '{ours}'?"
    driftline.parse(MODEL.format(**SOUND | {place: ours + arguments}))


@pytest.mark.parametrize("law", ["Zipf(2)", "zipf(2)", "Truncated(Zipf(2), upper=3)"])
def test_an_unknown_distribution_gets_the_list_of_them(law):
    assert hint(law=law).startswith("the distributions are Bernoulli, ")


@pytest.mark.parametrize(
    ("theirs", "words", "ours"),
    [
        ("pow(a, 2)", "**", "a ** 2"),
        ("ln(a)", "'log'", "log(a)"),
        ("ifelse(a > 0, 1, 2)", "a if condition else b", "1 if a > 0 else 2"),
        ("mod(a, 2)", "%", "a % 2"),
        ("sqr(a)", "'sqrt'", "sqrt(a)"),
        ("a + rnorm(0, 1)", "w ~ Normal(...)", "a + w"),
    ],
)
def test_a_function_by_another_name(theirs, words, ours):
    assert words in hint(value=theirs)
    driftline.parse(
        MODEL.format(**SOUND | {"value": ours}).replace("init {", "init { w ~ Normal(0, 1);")
    )


@pytest.mark.parametrize("name", ["ind", "fix", "tau", "lag"])
def test_a_short_name_is_not_taken_for_one_that_shares_two_letters(name):
    assert hint(value=f"{name}(a)").startswith("define it first")
