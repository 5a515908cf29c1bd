"""The Python libraries inside the Debian package: installing them, and making them small."""

import compileall
import importlib.metadata
import py_compile
import shutil
import subprocess
import sys
from pathlib import Path

GLIBC_MINOR = 36  # Debian 12
LICENCES = Path(__file__).with_name("licences")  # for wheels that lack theirs
UNUSED = (
    # Sources and type hints of compiled modules.
    *(f"**/*.{suffix}" for suffix in ("c", "h", "pyx", "pxd", "pxi", "pyi")),
    "**/py.typed",
    "**/.hash",
    "bin",
    # Records of the installation, which name the build's folder and files that are removed here.
    "*.dist-info/RECORD",
    "*.dist-info/direct_url.json",
    # rich needs these only to show source code and Markdown.
    "pygments*",
    "markdown_it*",
    "mdurl*",
    # cffi needs this only to build a module.
    "pycparser*",
    "PIL/_imagingtk*",
    "xstatic/pkg/leaflet/data/leaflet-src*",
    "xstatic/pkg/leaflet/data/*.map",
)


def new_pip(folder: Path) -> list[str]:
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    return [str(folder / "bin/pip"), "--quiet", "--disable-pip-version-check"]


def find_strip(machine: str) -> str:
    for name in (f"{machine}-linux-gnu-strip", "llvm-strip"):
        if path := shutil.which(name):
            return path
    package = f"binutils-{machine.replace('_', '-')}-linux-gnu"
    sys.exit(f"There is no `strip` for {machine}. Run: apt install {package}")


def install(pip: list[str], wheel: Path, machine: str, folder: Path) -> None:
    tags = [f"manylinux_2_{minor}" for minor in range(GLIBC_MINOR, 16, -1)] + ["manylinux2014"]
    platforms = [f"--platform={tag}_{machine}" for tag in tags]
    options = ["--only-binary=:all:", "--no-compile", "--root-user-action=ignore"]
    command = [*pip, "install", *options, *platforms, f"--target={folder}", f"{wheel}[fleet]"]
    subprocess.run(command, check=True)


def shrink(folder: Path, strip: str) -> None:
    for path in [path for pattern in UNUSED for path in folder.glob(pattern)]:
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
    for path in filter(Path.is_file, folder.rglob("*")):
        path.chmod(0o644)
    # A module that is linked to a wheel's own libraries was patched, and stripping can break it.
    modules = [path for path in folder.rglob("*.so") if b"$ORIGIN" not in path.read_bytes()]
    subprocess.run([strip, "--strip-unneeded", *modules], check=True)


def compile_all(folder: Path, installed_as: str) -> None:
    """The service cannot write byte code. This kind is valid whatever the files' dates are."""
    mode = py_compile.PycInvalidationMode.UNCHECKED_HASH
    if not compileall.compile_dir(folder, ddir=installed_as, quiet=1, invalidation_mode=mode):
        sys.exit("Some modules could not be compiled; see above.")


def licences(folder: Path) -> str:
    """Each library's name, version and licence, and where its text is. Adds a missing text."""
    entries = []
    for info in sorted(folder.glob("*.dist-info"), key=lambda path: path.name.lower()):
        about = importlib.metadata.PathDistribution(info).metadata
        if about["Name"] == "satcached":
            continue
        texts = [path for path in sorted(info.rglob("*")) if _is_licence(path)]
        if not texts:
            if not (text := LICENCES / about["Name"]).exists():
                sys.exit(f"The wheel of {about['Name']} has no licence text. Put it in {text}.")
            texts = [shutil.copyfile(text, info / "LICENSE")]
        name = about["License-Expression"] or (about["License"] or "see the text").splitlines()[0]
        entries.append(f"{about['Name']} {about['Version']}: {name}")
        entries += [f"    {path.relative_to(folder)}" for path in texts]
    return "\n".join(entries)


def _is_licence(path: Path) -> bool:
    return path.is_file() and path.name.upper().startswith(("LICEN", "COPYING", "NOTICE"))
