"""Matching a call's arguments to a signature, with messages in the language's terms."""

from __future__ import annotations

from collections.abc import Sequence
from inspect import BoundArguments, Parameter, Signature

from driftline.common.errors import ModelError
from driftline.common.wording import counted, did_you_mean, listed
from driftline.dsl import syntax

_OTHER_KEYWORDS = {
    "sd": "sigma",
    "std": "sigma",
    "scale": "sigma",
    "mean": "mu",
    "loc": "mu",
    "variance": "var",
    "df": "nu",
}


def bind(call: syntax.Call, signatures: Sequence[Signature]) -> tuple[int, BoundArguments]:
    """The position of the first signature that the call fits, and its syntax bound to that."""
    keywords = {keyword.name.name: keyword.value for keyword in call.keywords}
    for position, signature in enumerate(signatures):
        try:
            return position, signature.bind(*call.arguments, **keywords)
        except TypeError:
            continue
    raise _mismatch(call, signatures)


def usage(name: str, signatures: Sequence[Signature]) -> str:
    forms = (f"{name}({', '.join(map(_written, s.parameters.values()))})" for s in signatures)
    return f"write {listed(dict.fromkeys(forms), 'or')}"


def _written(parameter: Parameter) -> str:
    if parameter.kind == Parameter.VAR_POSITIONAL:
        return "..."
    return parameter.name + "=" * (parameter.kind == Parameter.KEYWORD_ONLY)


def _mismatch(call: syntax.Call, signatures: Sequence[Signature]) -> ModelError:
    name = call.function.name
    hint = usage(name, signatures)
    known = [p.name for s in signatures for p in s.parameters.values() if _written(p) != "..."]
    for keyword in call.keywords:
        word = keyword.name.name
        if word not in known:
            if _OTHER_KEYWORDS.get(word) in known:
                hint = f"did you mean '{_OTHER_KEYWORDS[word]}'?"
            hint = did_you_mean(word, known) or hint
            return ModelError(f"{name} has no argument '{word}'", keyword.name.span, hint)
    given = [keyword.name.name for keyword in call.keywords]
    signature = next((s for s in signatures if set(given) <= set(s.parameters)), None)
    if signature is not None:
        parameters = list(signature.parameters.values())
        ordered = [p.name for p in parameters if p.kind == Parameter.POSITIONAL_OR_KEYWORD]
        filled = ordered[: len(call.arguments)]
        if twice := [keyword for keyword in call.keywords if keyword.name.name in filled]:
            message = f"{name} is given '{twice[0].name.name}' twice"
            return ModelError(message, twice[0].name.span, hint)
        if len(call.arguments) > len(ordered) and not given:
            message = f"{name} takes at most {counted(len(ordered), 'argument')} without a name"
            return ModelError(message, call.arguments[len(ordered)].span, hint)
        needed = [p.name for p in parameters if p.default is p.empty and _written(p) != "..."]
        missing = [f"'{word}'" for word in needed if word not in filled + given]
        if missing and len(call.arguments) <= len(ordered):
            return ModelError(f"{name} needs {listed(missing)}", call.span, hint)
    return ModelError(f"{name} cannot take these arguments together", call.span, hint)
