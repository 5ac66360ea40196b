"""One timed run in a process of its own: python -m benchmarks.worker CASE SOLVER [TOLERANCE TIMEOUT]"""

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


def main(case_name: str, solver: str, tolerance: str = "0", timeout: str = "0") -> dict[str, object]:
    """With a tolerance of 0, the record also has the scale of the gradient, from which the peers get theirs."""
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from benchmarks.cases import CASES, NotApplicable
    from benchmarks.judge import judge
    from pdeopt_fletcher.core.model import Needs

    case = CASES[case_name]
    try:
        peer = import_module(f"benchmarks.peers.{solver}")
        problem = peer.build(case) if hasattr(peer, "build") else case.build()
        problem.prepare(Needs())
        run = peer.prepare(problem, case, float(tolerance))
    except ImportError as error:
        return {"status": f"not installed ({error.name})"}
    except NotApplicable as error:
        return {"status": str(error)}
    signal.setitimer(signal.ITIMER_PROF, float(timeout))  # ends the process, whatever library it is in
    began, used = time.perf_counter(), time.process_time()
    iterations, status = run()
    record: dict[str, object] = {"wall": time.perf_counter() - began, "cpu": time.process_time() - used}
    signal.setitimer(signal.ITIMER_PROF, 0)
    record |= {"memory": peak_memory(), "iterations": iterations, "status": status}
    if not float(tolerance):
        from benchmarks.peers.common import Model

        model = Model(problem)
        record |= {"scale": model.gradient_scale(), "variables": model.structure.start.size}
    return record | asdict(judge(problem))


if __name__ == "__main__":
    print(f"\n{RECORD}{json.dumps(main(*sys.argv[1:]))}", flush=True)
