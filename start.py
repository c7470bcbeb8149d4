"""Sets diffcb up in `.venv`, with nothing but Python, and runs it.

python3 start.py                      price the example book
python3 start.py price my-book.xlsx   any diffcb command
python3 start.py test                 the tests; further arguments go to pytest
python3 start.py test -m quick        those that take about a minute
"""

import hashlib
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extras: str, packages: list[Path]) -> None:
    """Install unless these very requirements are in place already."""
    requirements = b"".join((folder / "pyproject.toml").read_bytes() for folder in (ROOT, *packages))
    stamp, digest = ENVIRONMENT / f"installed-{extras}", hashlib.sha256(requirements).hexdigest()
    if stamp.exists() and stamp.read_text() == digest:
        return
    print(f"Installing into {ENVIRONMENT} ...", file=sys.stderr)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    targets = [f"{ROOT}[{extras}]", *map(str, packages)]
    wanted = ["--quiet", *(word for target in targets for word in ("-e", target))]
    # uv is ten times as quick, but does not read pip's settings, so only CI tries it first.
    commands = [["uv", "pip", "install", "--python", PYTHON]] if os.environ.get("CI") and shutil.which("uv") else []
    commands.append([PYTHON, "-m", "pip", "install"])
    if all(subprocess.run([*command, *wanted], stdout=sys.stderr).returncode for command in commands):
        sys.exit("The installation failed; pip's message is above.")
    stamp.write_text(digest)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("diffcb needs Python 3.11 or later.")
    if arguments[:1] in (["test"], ["setup"]):
        install("test", sorted(path.parent for path in ROOT.glob("plugins/*/pyproject.toml")))
        tests = [PYTHON, "-m", "pytest", "-n", "auto", "--dist", "loadfile", "--no-loadscope-reorder", *arguments[1:]]
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # The tests start many processes.
        return subprocess.run(tests, cwd=ROOT).returncode if arguments[0] == "test" else 0
    install("report", [])
    return subprocess.run([PYTHON, "-m", "diffcb", *(arguments or ["price", ROOT / "examples/book.csv"])]).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
