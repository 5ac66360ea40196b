"""One timed run in a process of its own: python -m benchmarks.worker CASE SOLVER GRADIENT_TOLERANCE"""

import json
import os
import signal
import sys
import time
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

RECORD = "RECORD "  # starts the line that the driver reads


def peak_memory() -> float:
    """Return the largest resident size of this process so far, in MiB."""
    fields = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return int(fields["VmHWM"].split()[0]) / 1024


def main(case_name: str, solver: str, gradient_tolerance: str, timeout: str = "0") -> dict[str, object]:
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from benchmarks.cases import CASES
    from benchmarks.judge import judge
    from benchmarks.peers.common import NotApplicable
    from pdeopt_fletcher.core.model import Needs

    case = CASES[case_name]
    problem = case.build()
    problem.prepare(Needs())
    try:
        run = import_module(f"benchmarks.peers.{solver}").prepare(problem, case, float(gradient_tolerance))
    except ImportError as error:
        return {"status": f"not installed ({error.name})"}
    except NotApplicable as error:
        return {"status": str(error)}
    signal.alarm(round(float(timeout)))  # ends the process, whatever library it is in
    began = time.perf_counter()
    iterations, status = run()
    record = {
        "seconds": time.perf_counter() - began,
        "memory": peak_memory(),
        "iterations": iterations,
        "status": status,
    }
    signal.alarm(0)
    return record | asdict(judge(problem, case.lower)) | {"variables": problem.structure().start.size}


if __name__ == "__main__":
    print(f"\n{RECORD}{json.dumps(main(*sys.argv[1:]))}", flush=True)
