"""Do the reported standard errors describe the real ones? `make error-bars` prints the figures."""

import warnings
from typing import NamedTuple

import numpy as np
import pytest

import driftline
from driftline.inference import jobs

from support.exact_problems import PROBLEMS
from support.models import job_of, program_of, series_of

SEEDS = 20
# These speak of the model, so they do not excuse a wrong error bar.
ABOUT_THE_MODEL = {"outlier", "data-outside-prior", "models-not-separated", "track-lost"}


class Trials(NamedTuple):
    """Each quantity's error and reported error, as (seed, quantity). The total comes first."""

    errors: np.ndarray
    reported: np.ndarray
    warned: np.ndarray

    @property
    def misses(self):
        """Of the runs with no warning."""
        return (abs(self.errors) > 3 * self.reported)[~self.warned]

    @property
    def ratios(self):
        """Each quantity's median reported error over its true one."""
        return np.median(self.reported, axis=0) / np.sqrt((self.errors**2).mean(axis=0))


def answer(problem, seed):
    """The estimates with their errors, and the warnings' codes."""
    options = {"seed": seed, "threads": 1, **problem.options}
    if problem.task == "select":
        model = driftline.parse(problem.model)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", driftline.DriftlineWarning)
            result = driftline.select({"a": model, "b": model}, {"y": problem.data}, **options)
        found = result.models["a"]
        return {"total": (found["log_evidence"], found["log_evidence_se"])}, result.warning_codes
    program = program_of(problem.model, **options.pop("set", {}))
    run = jobs.run(job_of(problem.task, program, series_of(problem.data), **options))
    found = {name: (each.mean, each.mcse) for name, each in run.diagnoses.items()}
    if run.log_evidence is not None:
        found["total"] = run.log_evidence, run.log_evidence_se
    elif run.log_likelihood is not None:
        found["total"] = run.log_likelihood, run.log_likelihood_se
    return found, [concern.code for concern in run.concerns]


def trials(name, seeds):
    problem = PROBLEMS[name]
    total, means = problem.exact()
    exact, rows, codes = {"total": total, **means}, [], []
    for seed in range(seeds):
        found, raised = answer(problem, seed)
        rows.append([(found[k][0] - exact[k], found[k][1]) for k in exact if k in found])
        codes.append(set(raised) - ABOUT_THE_MODEL)
    errors, reported = np.moveaxis(np.array(rows, float), 2, 0)
    result = Trials(errors, reported, np.array([bool(each) for each in codes]))
    print(
        f"{name:34} bias {errors[:, 0].mean():6.3f}, sd {errors[:, 0].std():.3f},",
        f"beyond 3: {result.misses.sum(axis=0)}, reported/true: {result.ratios.round(1)},",
        f"warned: {result.warned.sum()}",
        *sorted(set().union(*codes)),
        flush=True,
    )
    return result


@pytest.mark.study
def test_error_bars_are_honest_and_warnings_are_rare():
    found = {name: trials(name, SEEDS) for name in PROBLEMS}
    sound = [each for name, each in found.items() if PROBLEMS[name].sound]
    missed = np.concatenate([each.misses.any(axis=1) for each in found.values()])
    ratios = np.concatenate([each.ratios for each in sound])
    alarms = np.concatenate([each.warned for each in sound])
    print(f"{len(found)} problems. Beyond three errors: {missed.sum()} of {missed.size} runs.")
    print(f"Reported over true error: median {np.median(ratios):.2f}, most {ratios.max():.2f}.")
    print(f"Warnings where the method works: {alarms.sum()} of {alarms.size} runs.")
    assert missed.mean() <= 0.02
    assert np.median(ratios) <= 2
    assert alarms.mean() <= 0.1


@pytest.mark.parametrize(
    "name",
    ["fit, vague precisions", "fit, vague rate of nothing", "filter, vague precisions"],
)
def test_the_evidence_is_exact_under_a_prior_that_reaches_past_the_smallest_float(name):
    found = trials(name, 2)
    assert not found.warned.any()
    assert (abs(found.errors[:, 0]) < 4 * found.reported[:, 0]).all()
    assert found.reported[:, 0].max() < 0.1


def test_a_filter_that_jumps_leave_far_too_low_says_so():
    found = trials("particles, three jumps", 10)
    assert np.median(found.errors) < -1
    assert not found.misses.any()


@pytest.mark.parametrize("name", ["particles, small outlier", "particles, precise readings"])
def test_a_low_ess_that_does_no_harm_raises_no_alarm(name):
    found = trials(name, SEEDS)
    assert found.warned.mean() <= 0.1
    assert found.misses.sum() <= 1
    assert found.ratios.max() < 2
