import hashlib
import os
import shutil
from pathlib import Path

from hypothesis import settings

ROOT = Path(__file__).resolve().parents[1]


def kernel_cache():
    """A folder for numba's cache that belongs to this very source.

    numba compiles again when a kernel's own file changes, but not when a function or a
    constant that it takes from another file does.
    """
    digest = hashlib.sha256()
    for path in sorted((ROOT / "fdxr/_core").rglob("*.py")):
        digest.update(path.read_bytes())
    folder = ROOT / "build/numba" / digest.hexdigest()[:16]
    for stale in set(folder.parent.glob("*")) - {folder}:
        shutil.rmtree(stale, ignore_errors=True)
    return folder


os.environ["NUMBA_CACHE_DIR"] = str(kernel_cache())

settings.register_profile(
    "quick", max_examples=15, deadline=None, derandomize=True, database=None
)
settings.load_profile("quick")
