"""Checks of single arguments. Each gives the value as a plain type, or an error that names ``what``."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from kofn.errors import InputError


def whole(what: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number, at least {least}, not {value!r}")
    return int(value)


def number(what: str, value: Any, most: float = math.inf) -> float:
    real = isinstance(value, (float, Real)) and not isinstance(value, bool)
    if not (real and math.isfinite(value) and 0 <= float(value) <= most):
        span = "at least 0" if most == math.inf else f"from 0 to {most:g}"
        raise InputError(f"{what} must be a finite number, {span}, not {value!r}")
    return float(value)


def yes_or_no(what: str, value: Any) -> bool:
    if not (isinstance(value, bool | Real | np.bool_) and value in (True, False)):
        raise InputError(f"{what} must be True or False, not {value!r}")
    return bool(value)


def one_of(what: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{what} must be one of {', '.join(choices)}, not {value!r}")
    return str(value)
