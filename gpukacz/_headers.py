"""What Python reads from the kernels' headers, so that each fact is stated once."""

from __future__ import annotations

import functools
import re
from pathlib import Path
from typing import NamedTuple

_PACKAGE = Path(__file__).parent
# Inside an installed package, and beside it in a checkout.
KERNELS = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"


def kernel_text(path: str) -> str:
    return (KERNELS / path).read_text(encoding="utf-8")


def _code(path: str) -> str:
    return re.sub(r"//.*", "", kernel_text(path))


_CONSTANTS = dict(
    re.findall(r"^constexpr \w+ (k\w+)[ ={]+([^;}]+)", _code("tuning.h") + _code("params.h"), re.M)
)


def constant(name: str) -> float:
    """A threshold of kernels/tuning.h, or a size of kernels/params.h."""
    return float(_CONSTANTS[name])


def by_precision(name: str) -> tuple[float, float]:
    """Index the result with whether the data is in single precision."""
    single, double = map(float, _CONSTANTS[name].split(","))
    return double, single


def struct_fields(name: str, path: str = "params.h") -> dict[str, str]:
    """The C++ type of each field, in order. Nested structs and arrays are spelt out."""
    found = re.search(rf"struct {name}(?: : (\w+))? {{(.*?)}};", _code(path), re.S)
    if not found:
        return {}
    fields = struct_fields(found[1], path) if found[1] else {}
    for kind, names in re.findall(r"(?:const )?(\w+\*?) ([^;]+);", found[2]):
        for field in names.split(", "):
            field, _, count = field.rstrip("]").partition("[")
            if kind[0].isupper() and kind[-1] != "*":
                fields |= {f"{field}.{k}": v for k, v in struct_fields(kind, path).items()}
            else:
                fields |= dict.fromkeys(
                    [f"{field}[{k}]" for k in range(int(count or 0))] or [field], kind
                )
    return fields


class Traits(NamedTuple):
    """What a method's header declares; kernels/sweeps/method.h gives the meanings."""

    options: tuple[str, ...] = ()
    column_vectors: int = 0
    row_vectors: int = 0
    projects: bool = False
    searches: bool = False
    can_diverge: bool = False
    keeps_last: bool = False
    reads_residuals: bool = False
    moves_all: bool = False
    takes_bounds: bool = False
    takes_damp: bool = False
    uses_x0: bool = True
    least_norm: bool = True
    uses_every_row: bool = True
    patience: int = 0


@functools.cache
def traits(path: str) -> Traits:
    code = _code(path)
    declared = {
        re.sub(r"(?<=.)([A-Z])", r"_\1", name).lower(): int(value)
        if value.isdigit()
        else value == "true"
        for name, value in re.findall(
            r"^  static constexpr (?:bool|int) k(\w+) = (\w+);", code, re.M
        )
    }
    return Traits(
        tuple(struct_fields("Options", path)),
        code.count("= per_column<"),
        code.count("= per_row(") + 2 * code.count("= doubles_per_row("),
        **{name: value for name, value in declared.items() if name in Traits._fields},  # type: ignore[arg-type]
    )
