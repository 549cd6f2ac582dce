"""Runs fplife from this clone, on a machine that has only Python and pip.

    python start.py demo      or any other of fplife's commands
    python start.py test      the tests; further words go to pytest
    python start.py install   the command `fplife`, for use in any folder

Each first installs what it needs into .venv, at the versions in .ci/constraints.txt.
"""

import hashlib
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PINS, PROJECT, ENVIRONMENT = ROOT / ".ci" / "constraints.txt", ROOT / "pyproject.toml", ROOT / ".venv"
WINDOWS = os.name == "nt"
PYTHONS = ((3, 11), (3, 14))


def program(name: str) -> Path:
    return ENVIRONMENT / "Scripts" / f"{name}.exe" if WINDOWS else ENVIRONMENT / "bin" / name


def pip(*words: object) -> None:
    """Its hundreds of lines pass through one on the screen, and are printed only if it fails."""
    command = [sys.executable, "-m", "pip", "--python", *map(str, [program("python"), *words])]
    said, width = [], shutil.get_terminal_size().columns - 1

    def show(line: str) -> None:
        if sys.stdout.isatty():
            print(line.strip()[:width].ljust(width), end="\r", flush=True)

    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as running:
        for line in running.stdout or ():
            said.append(line.decode("ascii", "ignore"))
            show(said[-1])
    show("")
    if running.returncode:
        sys.exit(
            f"{''.join(said[-30:])}\nNothing was run, since pip failed. It must be release 22.3 or later. "
            "If the line dropped, repeat the command: finished downloads are kept."
        )


def prepare(with_tests: bool) -> None:
    """It does nothing, and needs no network, while the pins are as they were."""
    import tomllib  # Late, so that an old Python gets as far as being told.

    if not program("python").exists():
        # Debian's Python cannot put pip in an environment, so the one outside fills it.
        venv.create(ENVIRONMENT, clear=True, symlinks=not WINDOWS, with_pip=False)
    done = ENVIRONMENT / ("installed-tests" if with_tests else "installed")
    wanted = hashlib.sha256(os.fsencode(ROOT) + PINS.read_bytes() + PROJECT.read_bytes()).hexdigest()
    if done.exists() and done.read_text() == wanted:
        return
    # pip reads the user's and the machine's settings anyway, but a Python's own only beside that Python.
    settings = Path(sys.prefix, "pip.ini" if WINDOWS else "pip.conf")
    if settings.exists():
        (ENVIRONMENT / settings.name).write_bytes(settings.read_bytes())
    for old in ENVIRONMENT.glob("installed*"):
        if old.read_text() != wanted:
            old.unlink()
    tools = tomllib.loads(PROJECT.read_text(encoding="utf-8"))["dependency-groups"]["dev"] * with_tests
    print(f"Installing into {ENVIRONMENT}. This takes minutes, once; longer on a slow line.", flush=True)
    # Most modules are never imported, so each is compiled on first use, wherever Python keeps the result.
    bytecode = "--compile" if sys.dont_write_bytecode else "--no-compile"
    pip("install", "--no-user", bytecode, "--constraint", PINS, "--editable", ROOT, *tools)
    done.write_text(wanted)


def install_command() -> None:
    """The launcher names the environment's Python in full, so a copy of it works anywhere."""
    searched = [Path(each) for each in os.get_exec_path()]
    own = Path(sysconfig.get_path("scripts", sysconfig.get_preferred_scheme("user")))
    usual = [own, Path(sysconfig.get_path("scripts"))]
    folder = next((each for each in usual if each in searched and os.access(each, os.W_OK)), own)
    launcher = program("fplife")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if folder != launcher.parent:
            (folder / launcher.name).unlink(missing_ok=True)  # It may be a link, to something else.
            shutil.copy(launcher, folder)
    except OSError as error:
        sys.exit(f"{folder}: {error.strerror}. Add {launcher.parent} to your PATH instead.")
    print(f"Installed {folder / launcher.name}. It runs from {ROOT}, so keep that folder where it is.")
    if folder not in searched:
        line = f'$env:Path += ";{folder}"' if WINDOWS else f'export PATH="$PATH:{folder}"'
        print(
            f"That place is not on your PATH. Add it for good, or type this in each new terminal:\n  {line}"
        )


def main() -> int:
    if not PYTHONS[0] <= sys.version_info[:2] <= PYTHONS[1]:
        oldest, newest = (f"{major}.{minor}" for major, minor in PYTHONS)
        sys.exit(f"fplife needs Python {oldest} to {newest}, and this is {sys.version.split()[0]}.")
    if len(sys.argv) < 2:
        print(__doc__)
        return 0
    command, *rest = sys.argv[1:]
    prepare(with_tests=command == "test")
    if command == "install":
        install_command()
        return 0
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C reaches the program too, which tidies up first.
    if command == "test":
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Else each of their processes compiles the source.
        return subprocess.call([program("pytest"), *rest], cwd=ROOT)
    return subprocess.call([program("fplife"), command, *rest])


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit("Stopped.")
