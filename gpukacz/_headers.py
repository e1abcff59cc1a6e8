"""What Python reads from the kernels' headers: plain numbers and plain structs."""

from __future__ import annotations

import re
from pathlib import Path

_PACKAGE = Path(__file__).parent
# Inside an installed package, and beside it in a checkout.
KERNELS = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
_NUMBER = r"\d+(?:\.\d+)?(?:e-?\d+)?"
_CONSTANT = re.compile(rf"constexpr \w+ (k\w+)(?: = ({_NUMBER})|{{({_NUMBER}), ({_NUMBER})}});")
_FIELDS = re.compile(r"(?:const )?(\w+\*?) (\w+(?:\[\d+\])?(?:, \w+)*)")


def kernel_text(path: str) -> str:
    return (KERNELS / path).read_text(encoding="utf-8")


def _code(path: str) -> str:
    return re.sub(r" *//.*", "", kernel_text(path))


def _matched(form: re.Pattern[str], text: str) -> re.Match[str]:
    if not (found := form.fullmatch(text)):
        raise ValueError(f"Python reads this declaration of the kernels, so keep it plain: {text}")
    return found


def read_constants(code: str) -> dict[str, list[float]]:
    lines = (_matched(_CONSTANT, line) for line in re.findall(r"^constexpr.*", code, re.M))
    return {line[1]: [float(v) for v in line.groups()[1:] if v] for line in lines}


_CONSTANTS = read_constants("".join(map(_code, ("tuning.h", "params.h", "cpu/machine.h"))))


def constant(name: str) -> float:
    """A threshold of kernels/tuning.h, or a size of params.h or cpu/machine.h."""
    (value,) = _CONSTANTS[name]
    return value


def by_precision(name: str) -> tuple[float, float]:
    """Index the result with whether the data is in single precision."""
    single, double = _CONSTANTS[name]
    return double, single


def read_struct(name: str, code: str) -> dict[str, str]:
    """The C++ type of each field, in order. Nested structs and arrays are spelt out."""
    found = re.search(rf"struct {name}(?: : (\w+))? {{(.*?)}};", code, re.S)
    if not found:
        raise ValueError(f"the kernels declare no struct {name}")
    fields = read_struct(found[1], code) if found[1] else {}
    for declaration in filter(None, map(str.strip, found[2].split(";"))):
        kind, names = _matched(_FIELDS, declaration).groups()
        for field in names.split(", "):
            field, _, count = field.rstrip("]").partition("[")
            if kind[0].isupper() and kind[-1] != "*":
                fields |= {f"{field}.{k}": v for k, v in read_struct(kind, code).items()}
            else:
                fields |= dict.fromkeys(
                    [f"{field}[{k}]" for k in range(int(count or 0))] or [field], kind
                )
    return fields


def struct_fields(name: str) -> dict[str, str]:
    return read_struct(name, _code("params.h"))


def option_names(method: str) -> tuple[str, ...]:
    code = _code(f"sweeps/methods/{method}.h")
    return tuple(read_struct("Options", code)) if "Options" in code else ()
