"""An FMI 2.0 co-simulation unit around the C of a filter."""

import io
import os
import shlex
import shutil
import struct
import subprocess
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path
from typing import Any

from .._runtime.terminal import printable
from .source import c_files, rendered

_PLATFORMS = {"linux": ("linux", "so"), "darwin": ("darwin", "dylib"), "win32": ("win", "dll")}
_NO_BINARY = (
    "Or ask for an FMU of sources only, which the importing tool compiles: --source-only (in "
    "Python, source_only=True)."
)


def fmu(context: dict[str, Any], source_only: bool) -> bytes:
    name = context["name"]
    sources = c_files(context)
    small = context["filters"]["small"]
    guid = uuid.uuid5(uuid.NAMESPACE_OID, "".join(sources.values()))
    starts = [*small.sensors[:, : small.n] @ small.x0, *[0.0] * len(context["inputs"])]
    context = context | {
        "guid": f"{{{guid}}}",
        "starts": list(map(float, starts)),
        "variables": _variables(context),
    }
    sources[f"{name}_fmi.c"] = rendered("fmi.c", context)

    files: dict[str, Any] = {"modelDescription.xml": rendered("modelDescription.xml", context)}
    files |= {f"sources/{file}": text for file, text in sources.items()}
    if not source_only:
        files |= _binary(name, sources)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for file, data in files.items():
            archive.writestr(file, data)
    return content.getvalue()


def _variables(context: dict[str, Any]) -> list[tuple[str, str]]:
    """Names and descriptions. A target may well be named as its own sensor is."""
    kinds = [
        (context["sensors"], "", "A reading; NaN if it is missing"),
        (context["inputs"], "", "A known input"),
        (context["targets"], "", "The estimate"),
        (context["targets"], "_std", "The estimate's standard deviation"),
    ]
    found: dict[str, str] = {}
    for labels, ending, description in kinds:
        for label in labels:
            label = (printable(label) or "_") + ending
            while label in found:
                label += "_"
            found[label] = description
    return list(found.items())


def _binary(name: str, sources: dict[str, str]) -> dict[str, bytes]:
    wanted = shlex.split(os.environ.get("CC", "")) or [
        next(filter(shutil.which, ("cc", "gcc", "clang")), "cc")
    ]
    if not shutil.which(wanted[0]):
        raise ValueError(f"No C compiler was found. Install one, or name it in CC. {_NO_BINARY}")
    if sys.platform not in _PLATFORMS:
        raise ValueError(f"FMI 2.0 has no binaries for {sys.platform}. {_NO_BINARY}")
    system, suffix = _PLATFORMS[sys.platform]
    with tempfile.TemporaryDirectory() as folder:
        for file, text in sources.items():
            Path(folder, file).write_text(text, "utf-8")
        flags = [
            "-std=c99",
            "-O2",
            "-shared",
            "-fPIC",
            "-fvisibility=hidden",
            "-o",
            f"unit.{suffix}",
        ]
        command = [*wanted, *flags, f"{name}.c", f"{name}_fmi.c", "-lm"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode or not (unit := Path(folder, f"unit.{suffix}")).exists():
            raise ValueError(f"The C compiler failed: {done.stderr.strip()[-300:]} {_NO_BINARY}")
        place = f"binaries/{system}{8 * struct.calcsize('P')}/{name}.{suffix}"
        return {place: unit.read_bytes()}
