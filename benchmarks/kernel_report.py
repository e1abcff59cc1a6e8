"""Compile every CUDA kernel variant with NVRTC, and report registers and spills. Needs no GPU."""

from __future__ import annotations

import argparse
import json
import os
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from rich.console import Console
from rich.table import Table

from gpukacz._backends.cuda_source import OPTIONS, Variant, all_variants, source

ARCHS = ("sm_75", "sm_80", "sm_90", "sm_120")


def report(variant: Variant, arch: str) -> dict[str, Any]:
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source(variant), "kernel.cu", [], [])
    try:
        # CuPy itself adds -ftz=true.
        nvrtc.compileProgram(program, [*OPTIONS, "-ftz=true", f"-arch={arch}", "-Xptxas=-v"])
        log = nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        raise RuntimeError(f"{variant} on {arch}:\n{nvrtc.getProgramLog(program)}") from None
    finally:
        nvrtc.destroyProgram(program)

    def total(pattern: str) -> int:
        found = re.findall(pattern, log)
        if not found:
            raise RuntimeError(f"ptxas did not report {pattern!r}:\n{log}")
        return sum(map(int, found))

    return {
        "kernel": "/".join(variant),
        "arch": arch,
        "registers": total(r"Used (\d+) registers"),
        "spill_bytes": total(r"(\d+) bytes spill"),
        "stack_bytes": total(r"(\d+) bytes stack frame"),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arch", action="append", help=f"default: {', '.join(ARCHS)}")
    parser.add_argument("--only", default="", help="a pattern such as gk/float32")
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()
    variants = [v for v in all_variants() if re.search(args.only, "/".join(v))]
    if not variants:
        parser.error(f"no kernel matches {args.only!r}")
    work = [(variant, arch) for variant in variants for arch in args.arch or ARCHS]
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        rows = list(pool.map(report, *zip(*work, strict=True)))
    if args.json:
        print(json.dumps(rows, indent=1))
    else:
        table = Table(*rows[0])
        for row in rows:
            table.add_row(*map(str, row.values()))
        Console().print(table)
    return int(any(row["spill_bytes"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
