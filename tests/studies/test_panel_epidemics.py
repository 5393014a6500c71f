"""Two published panels: 882 men's contacts, and measles in three small towns."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import driftline

from support.shared_data import shared_data

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")]

CONTACTS = Path(__file__).with_name("contacts.ssm")
PUBLISHED = {"mu_X": 1.75, "sigma_X": 2.67, "mu_D": 3.81, "sigma_D": 4.42, "mu_R": 0.04}
PUBLISHED["alpha"] = 0.9
REFERENCE, ERROR = -9553.8, 0.2  # from 2,000,000 paths of the process in continuous time

TOWNS = ("Halesworth", "Lees", "Mold")
OWN = {  # He, Ionides and King (2010)
    "R0": (33.1, 29.7, 21.4),
    "sigma": (49.6, 45.6, 67.4),
    "gamma": (210, 244, 301),
    "alpha": (0.948, 0.968, 1.04),
    "iota": (0.00912, 0.0311, 0.0145),
    "amplitude": (0.381, 0.153, 0.271),
    "cohort": (0.547, 0.648, 0.436),
    "sigmaSE": (0.0748, 0.0802, 0.0544),
    "rho": (0.754, 0.612, 0.131),
    "psi": (0.641, 0.681, 2.87),
    "S_0": (0.0526, 0.0477, 0.064),
    "E_0": (1.99e-5, 2.66e-5, 2.61e-5),
    "I_0": (2.82e-5, 2.08e-5, 2.27e-5),
}
HEIGHTS, ERRORS = np.array([-318.1, -548.6, -296.9]), np.array([0.3, 0.4, 0.04])  # another filter's


def test_the_contacts_likelihood_at_the_published_estimates():
    data = shared_data("epidemic/contacts.csv")
    found = driftline.load(CONTACTS).filter(
        data, set=PUBLISHED, seed=1, particles=2048, replicates=8
    )
    error = np.hypot(found.log_likelihood_se, ERROR)
    print(found.log_likelihood, found.log_likelihood_se)
    assert error < 1.5 and abs(found.log_likelihood - REFERENCE) < 3 * error


def test_mle_reaches_the_contacts_likelihood():
    data = shared_data("epidemic/contacts.csv")
    found = driftline.load(CONTACTS).fit(data, method="mle", seed=1)
    print(found, found.details["monte_carlo_error_in_se"])
    assert found.log_likelihood_se < 0.6
    assert found.log_likelihood > REFERENCE - 3 * np.hypot(found.log_likelihood_se, ERROR)


def towns(own, flat=()):
    text = Path(__file__).with_name("london_measles.ssm").read_text()
    text = text.replace("interpolate(pop)", "pop").replace(
        "input pop, births", "input pop, birthrate"
    )
    text = text.replace("interpolate(births, t - 4.5 * year)", "birthrate")
    for name in own:
        text = text.replace(f"param {name} ~", f"each param {name} ~")
    for name in flat:
        text = text.replace(f"param {name} ~", f"each param {name} ~ HalfFlat() #")
    data = pd.read_csv(shared_data("epidemic/measles_towns_merged.csv"))
    return driftline.parse('series column="town"\n' + text), data[data["town"].isin(TOWNS)]


def by_town(names):
    return {f"{k}[{town}]": value for k in names for town, value in zip(TOWNS, OWN[k], strict=True)}


def test_three_towns_give_the_sum_of_their_likelihoods():
    model, data = towns(OWN)
    found = model.filter(data, set=by_town(OWN), seed=1, particles=2000, replicates=5)
    error = np.hypot(found.log_likelihood_se, np.linalg.norm(ERRORS))
    print(found.log_likelihood, found.log_likelihood_se)
    assert error < 1.5 and abs(found.log_likelihood - HEIGHTS.sum()) < 3 * error


def test_a_joint_mle_of_three_towns_comes_near_their_own_maxima():
    shared, flat = ["sigma", "cohort", "sigmaSE"], ["R0", "psi"]
    known = [name for name in OWN if name not in (*shared, *flat)]
    model, data = towns(known, flat)
    found = model.fit(data, method="mle", set=by_town(known), seed=1)
    print(found, found.notices)
    assert found.log_likelihood_se < 1.5 and found.log_likelihood > HEIGHTS.sum() - 5
