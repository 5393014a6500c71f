"""Which check a comparison was, and what it cannot show."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from driftline.common.wording import listed, quoted
from driftline.inference.diagnostics.audit import MUST_SHOW, Audit, Finding
from driftline.inference.diagnostics.verdict import Verdict

_PLAIN = "a plain particle filter on PyMC's distributions"


class Scope(NamedTuple):
    check: Literal["pymc", "audit", "kernels"]
    sentences: list[str]
    audit: Audit | None = None


def of_pymc() -> Scope:
    words = "PyMC's model uses none of Driftline's kernels, so a fault in either would show."
    return Scope("pymc", [words, "Both read the same model and data, so a mistake there cannot."])


def of_kernels(methods: Sequence[str], audit: Audit | None) -> Scope:
    """For methods that all run on our kernels."""
    shared = f"{listed(methods)} run on Driftline's kernels, so they could share a fault there."
    if audit is None:
        return Scope("kernels", [shared])
    if audit.outcome == "not made":
        return Scope("kernels", [shared, f"No audit was made: {audit.reason}."], audit)
    made = (
        f"The likelihood was audited against {_PLAIN}, with {audit.draws * audit.replicates} "
        f"filters of {audit.particles:,} particles."
    )
    if audit.labels:
        made += f" It covered the series {listed(map(quoted, audit.labels))}."
    limits = (
        "An audit cannot show a fault at other params, in the priors or in the smoothed paths, nor "
        "a mistake in the model or data."
    )
    found = [_said(finding) for finding in audit.findings if finding.outcome != "failed"]
    return Scope("audit", [shared, made, *found, limits], audit)


def _said(finding: Finding) -> str:
    opening = f"Audit of filter {finding.filter}"
    size = f"{finding.difference:+.2f} in log-likelihood (Monte Carlo error {finding.error:.2f})"
    if finding.outcome == "failed":
        return f"{opening}: failed. It differs from {_PLAIN} by {size}."
    if finding.outcome == "passed":
        return f"{opening}: passed. It differs by {size}; {MUST_SHOW:g} would have shown."
    if finding.could_hide == math.inf:
        return f"{opening}: too noisy to show anything, as a filter's weights collapsed."
    return (
        f"{opening}: too noisy to show a difference under {finding.could_hide:.1f}, and found none."
    )


def unaudited(verdict: Verdict) -> Verdict:
    """Without the audit that was due, agreement is not enough."""
    if verdict.outcome != "agree":
        return verdict
    reason = "The methods agree, but the audit of their filter did not finish."
    return dataclasses.replace(verdict, outcome="inconclusive", reasons=[reason])


def audited(verdict: Verdict, audit: Audit | None) -> Verdict:
    """A failed audit overrules any agreement."""
    failed = [_said(f) for f in audit.findings if f.outcome == "failed"] if audit else []
    if not failed:
        return verdict
    others = verdict.reasons if verdict.outcome == "disagree" else []
    return dataclasses.replace(verdict, outcome="disagree", reasons=[*failed, *others])
