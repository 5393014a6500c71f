"""An operation on operands that vary wherever it has a derivative."""

from driftline.compiler.ir.graph import apply, literal
from driftline.compiler.ir.operations import OPERATIONS


def applied(name, first, second):
    partials = OPERATIONS[name].partials
    operands = [first, second, first][: partials.__code__.co_argcount - 2]
    slopes = partials(apply, apply(name, *operands), *operands)
    pairs = zip(operands, slopes, strict=True)
    return apply(name, *(literal(2.0) if slope is None else given for given, slope in pairs))
