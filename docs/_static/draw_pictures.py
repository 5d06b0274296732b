"""Draw the pictures of the README and the gallery.

Run ``python docs/_static/draw_pictures.py``. Each is what its page calls ``picture``.
"""

import contextlib
import runpy
import shutil
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1]
pages = runpy.run_path(DOCS / "_ext/pages.py")

for page in [DOCS / "tutorial.md", *sorted(DOCS.glob("gallery/*.md"))]:
    text, names = page.read_text("utf-8"), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for file in pages["needed_files"](text):
            shutil.copyfile(file, file.name)
        exec("\n".join(pages["CODE"].findall(text)), names)
        names["picture"].figure.savefig(DOCS / f"_static/{page.stem}.png", dpi=90)
