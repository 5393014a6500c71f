"""Run a peer library in an environment of its own, since their requirements clash with ours."""

import json
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
MODELS, EXAMPLES = HERE / "models", ROOT / "examples"
SHARED_DATA = ROOT.parent / "shared" / "data"  # real data sets, kept beside the checkout
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
JAX_SETTINGS = {
    "JAX_ENABLE_X64": "1",
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}
REQUIREMENTS = {
    "particles": ["particles==0.4"],
    "statsmodels": ["statsmodels==0.15.0", "filterpy==2.0.0"],
    "extras": ["pymc-extras==0.15.1", "nutpie"],
    "diffrax": ["jax==0.10.2", "diffrax>=0.7,<0.8", "scipy"],
    "jax": ["jax==0.10.2", "dynamax==1.0.3", "cuthbert==0.1.1", "pypomp==1.1.0"],
}
# A script's name starts with its library's, and these live in another's environment.
SHARED = {
    "filterpy": "statsmodels",
    "dynamax": "jax",
    "cuthbert": "jax",
    "pypomp": "jax",
    "scipy": "diffrax",
    "numpy": "diffrax",
}
R_PACKAGES = ["r-tmb", "r-stochvol", "r-jsonlite"]  # of conda-forge
PATIENCE = 300  # seconds for one answer


def interpreter(name: str, requirements: list[str]) -> Path:
    folder = ROOT / "build" / "peers" / name
    python, marker = folder / "bin" / "python", folder / "requirements.json"
    if not marker.exists() or json.loads(marker.read_text()) != requirements:
        print(f"installing {', '.join(requirements)}", file=sys.stderr)
        venv.create(folder, clear=True, with_pip=True)
        install = [python, "-m", "pip", "install", "--quiet", "--no-compile", *requirements]
        subprocess.run(install, check=True, stdout=sys.stderr)
        marker.write_text(json.dumps(requirements))
    return python


def rscript() -> Path:
    folder = ROOT / "build" / "peers" / "r"
    if not all(any(folder.glob(f"conda-meta/{name}-[0-9]*")) for name in R_PACKAGES):
        if not (micromamba := shutil.which("micromamba")):
            raise RuntimeError("the peers in R need micromamba")
        print(f"installing {', '.join(R_PACKAGES)}", file=sys.stderr)
        verb = "install" if folder.exists() else "create"
        install = [micromamba, verb, "-y", "-q", "-p", folder, "-c", "conda-forge", *R_PACKAGES]
        subprocess.run(install, check=True, stdout=sys.stderr)
    return folder.resolve() / "bin" / "Rscript"


def _keep_to_one_core() -> None:
    """XLA sizes its thread pools by the cores that it may use, whatever its flags say."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def ask(program: Path, script: str, question: dict[str, Any]) -> Any:
    """Give a script in `peer_scripts` some JSON on standard input, and read its answer."""
    path = os.pathsep.join([str(program.parent), os.environ["PATH"]])  # R's compiler is beside it
    done = subprocess.run(
        [program, HERE / "peer_scripts" / script],
        input=json.dumps(question, default=lambda array: array.tolist()),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        timeout=PATIENCE,
        env={**os.environ, **ONE_THREAD, **JAX_SETTINGS, "PYTHONPATH": str(HERE), "PATH": path},
        preexec_fn=_keep_to_one_core if hasattr(os, "sched_setaffinity") else None,
    )
    return json.loads(done.stdout)


def consult(script: str, question: dict[str, Any]) -> Any:
    library = script.split("_")[0]
    name = SHARED.get(library, library)
    return ask(interpreter(name, REQUIREMENTS[name]), f"{script}.py", question)


def consult_r(script: str, question: dict[str, Any]) -> Any:
    return ask(rscript(), f"{script}.R", question)
