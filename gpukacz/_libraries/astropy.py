"""astropy: quantities are converted to the units that A and b imply. The result has no unit."""

from __future__ import annotations

from typing import Any

from astropy import units

from .._problem.call import INPUTS, Arrays


def in_common_units(arrays: Arrays) -> Arrays:
    """A plain number is taken to be in those units already."""
    given = {k: v.unit for k, v in arrays._asdict().items() if isinstance(v, units.Quantity)}

    def unit(name: str) -> Any:
        return given.get(name, units.one)

    of_x = unit("b") / unit("a")
    if not given.keys() & {"a", "b"}:
        of_x = next((given[name] for name in ("x0", "lo", "hi") if name in given), of_x)
    of_residual = unit("b") * unit("weights") ** 0.5
    wanted = dict.fromkeys(("x0", "lo", "hi"), of_x) | {
        "d": unit("c") * of_x,
        "damp": of_residual / (unit("penalty") * of_x),
        "atols": of_residual,
        "noise": of_residual,
    }
    changed = {}
    for name in wanted.keys() & given.keys():
        try:
            changed[name] = getattr(arrays, name).to_value(wanted[name])
        except units.UnitsError as error:
            raise ValueError(
                f"{INPUTS[name].shown} is in {given[name]}, but A and b imply "
                f"{str(wanted[name]) or 'no unit'}; convert it, or pass plain numbers"
            ) from error
    return arrays._replace(**changed)
