"""What to tell someone who writes a name that the language lacks, often one from R or NumPy."""

from __future__ import annotations

from collections.abc import Collection

from driftline.common.wording import did_you_mean, listed

_VALUES = {"PI": "pi", "Inf": "inf", "infinity": "inf", "time": "t"}
_FUNCTIONS = {
    "log": "ln",
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "atan2": "arctan2",
    "abs": "fabs absolute",
    "ceil": "ceiling",
    "max": "maximum pmax fmax",
    "min": "minimum pmin fmin",
    "clip": "clamp",
    "sigmoid": "expit invlogit inv_logit ilogit logistic plogis",
    "logit": "qlogis",
    "concat": "concatenate",
    "eye": "identity",
}
_REWRITES = {
    "write a power as x ** y": "pow power square",
    "write a choice as: a if condition else b": "ifelse if_else where switch iif",
    "write a product of matrices as A @ B": "dot matmul",
    "write a remainder as x % y": "mod fmod",
    "write an array as [1, 2]": "c array",
    "write log(x) / log(2)": "log2",
    "write (exp(x) - exp(-x)) / 2": "sinh",
    "write (exp(x) + exp(-x)) / 2": "cosh",
}
# In lower case, without underscores. R and BUGS put d or r before these; Stan, rng or lpdf after.
_DISTRIBUTIONS = {
    "Normal": "n norm gauss gaussian randn",
    "MvNormal": "mvn mnorm mvnorm multinormal multivariatenormal",
    "LogNormal": "lnorm lognorm",
    "StudentT": "t student",
    "Laplace": "doubleexponential",
    "Uniform": "u unif",
    "Exponential": "exp expon",
    "InverseGamma": "invgamma",
    "Bernoulli": "bern",
    "Binomial": "bin binom",
    "NegativeBinomial": "nbinom negbin negbinom negbinomial negbinomial2",
    "Poisson": "pois",
    "Categorical": "cat",
    "Multinomial": "multinom multi",
    "EulerMultinomial": "eulermultinom",
    "BetaBinomial": "betabinom betabin",
    "Geometric": "geom",
    "HyperGeometric": "hyper hypergeom",
    "DiscreteUniform": "randint discreterange",
    "Weibull": "weib",
    "ZeroInflatedPoisson": "zip zipois",
    "ZeroInflatedNegativeBinomial": "zinb zinbinom",
    "MvStudentT": "mvt multistudentt multivariatet",
    "LKJCorr": "lkj lkjcholeskycov",
    "Density": "customdist densitydist potential",
    "Dirichlet": "dirch",
    "Truncated": "truncatednormal truncnorm",
}
MOST_LETTERS_APART = 2  # HalfStudentT is another distribution, and no slip for StudentT


def value_hint(name: str, values: Collection[str]) -> str:
    if name in _VALUES:
        return did_you_mean(name, values) or f"did you mean '{_VALUES[name]}'?"
    return did_you_mean(name, values) or "declare it first"


def function_hint(name: str, functions: Collection[str], distributions: Collection[str]) -> str:
    """For a call in an expression."""
    if ours := _look_up(name, _FUNCTIONS):
        return f"did you mean '{ours}'?"
    if rewrite := _look_up(name, _REWRITES):
        return rewrite
    if law := _distribution_meant(name, distributions):
        return f"did you mean '{law}'? Draw from it on a line of its own: w ~ {law}(...)"
    return _slip(name, [*functions, *distributions]) or f"define it first: fn {name}(x) = ..."


def distribution_hint(name: str, distributions: Collection[str]) -> str:
    """For a call after `~`."""
    if law := _distribution_meant(name, distributions):
        return f"did you mean '{law}'?"
    return _slip(name, distributions) or f"the distributions are {listed(sorted(distributions))}"


def _distribution_meant(name: str, distributions: Collection[str]) -> str:
    plain = name.lower().replace("_", "")
    for suffix in ("rng", "lpdf", "lpmf"):
        plain = plain.removesuffix(suffix)
    own = {law.lower(): law for law in distributions}
    stems = [plain, plain[1:]] if plain.startswith(("d", "r")) else [plain]
    found = (own.get(stem) or _look_up(stem, _DISTRIBUTIONS) for stem in stems)
    return next(filter(None, found), "")


def _look_up(name: str, table: dict[str, str]) -> str:
    return next((ours for ours, theirs in table.items() if name in theirs.split()), "")


def _slip(name: str, known: Collection[str]) -> str:
    return did_you_mean(name, (k for k in known if abs(len(k) - len(name)) <= MOST_LETTERS_APART))
