"""Runs each tutorial in a Jupyter kernel, and adds it to the site as a page, a notebook and a script.

A cell tagged `test` checks the answer. It runs, so that a wrong answer fails the build, but is not shown.
"""

import base64
import hashlib
import logging
import os
import re
import shutil
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jupytext
import nbformat
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from traitlets.config import Config

ROOT = Path(__file__).parents[2]
CACHE = ROOT / ".cache/tutorials"
PROGRAMS = {"9_peaks_and_noise": ("gmsh", "ccx"), "10_sram_cell": ("ngspice",)}
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
AS_A_SCRIPT = "--InteractiveShell.ast_node_interactivity=none"  # show only what is printed or drawn

log = logging.getLogger("mkdocs.hooks.tutorials")


def on_files(files, config):
    paths = sorted(ROOT.glob("tutorials/*.py"))
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        notebooks = list(pool.map(executed, paths))
    for path, notebook in zip(paths, notebooks, strict=True):
        for name, content in _site_files(path.stem, notebook).items():
            files.append(File.generated(config, f"tutorials/{name}", content=content))
    return files


def executed(path):
    """From the cache, unless the tutorial, the configs or the package have changed."""
    notebook = jupytext.read(path)
    notebook.metadata = {"kernelspec": KERNEL}
    if not any(map(_is_test, notebook.cells)):
        raise PluginError(f"{path.name} has no cell with the tag 'test' to check its answer.")
    if missing := [program for program in PROGRAMS.get(path.stem, ()) if shutil.which(program) is None]:
        log.info("%s is not run, since %s is not installed.", path.name, missing[0])
        return notebook
    sources = [path, *sorted(ROOT.glob("configs/*.*")), *sorted(ROOT.glob("activerel/**/*.py"))]
    checksum = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    cached = CACHE / f"{path.stem}.ipynb"
    if cached.exists() and (earlier := nbformat.read(cached, 4)).metadata.pop("checksum") == checksum:
        return earlier
    log.info("Running %s", path.name)
    _run(notebook, path.name)
    CACHE.mkdir(parents=True, exist_ok=True)
    nbformat.write(
        nbformat.from_dict(notebook | {"metadata": {"kernelspec": KERNEL, "checksum": checksum}}), cached
    )
    return notebook


def _run(notebook, name):
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "configs", Path(folder, "configs"))
        sockets = Config({"KernelManager": {"transport": "ipc", "ip": str(Path(folder, "kernel"))}})
        client = NotebookClient(
            notebook,
            config=sockets,
            extra_arguments=[AS_A_SCRIPT],
            coalesce_streams=True,
            record_timing=False,
            store_widget_state=False,
        )
        try:
            client.execute(cwd=folder, env=os.environ | {"OMP_NUM_THREADS": "1"})
        except CellExecutionError as error:
            raise PluginError(f"{name} failed:\n{error}") from None
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # A progress bar is a widget, which is gone once its study has ended.
            cell.outputs = [output for output in cell.outputs if not _is_widget(output)]
            for stream in (output for output in cell.outputs if output.output_type == "stream"):
                stream.text = stream.text.replace(sys.prefix, "...").replace(folder, ".")


def _is_test(cell):
    return "test" in cell.metadata.get("tags", ())


def _is_widget(output):
    return "application/vnd.jupyter.widget-view+json" in output.get("data", {})


def _site_files(stem, notebook):
    notebook.cells = [cell for cell in notebook.cells if not _is_test(cell)]
    figures, parts = {}, []
    for cell in notebook.cells:
        parts.append(cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```")
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{stem}_{len(figures) + 1}.png"
                figures[name] = base64.b64decode(data["image/png"])
                parts.append(f"[![The figure that this code draws]({name})]({name})")
            else:
                parts.append(f"``` {{ .text .output }}\n{output.text.rstrip()}\n```")
    title, _, text = "\n\n".join(parts).partition("\n")
    notebook_link, script_link = f"[a notebook]({stem}.ipynb)", f"[a script]({stem}_script.py)"
    downloads = f"Download it as {notebook_link}{{ download }} or {script_link}{{ download }}."
    for cell in notebook.cells:
        # Outside the site, these links would lead nowhere.
        cell.source = re.sub(r"\[([^][]+)\]\(\.\./[^)]+\)", r"\1", cell.source)
    return figures | {
        f"{stem}.md": f"{title}\n\n{downloads}\n{text}",
        f"{stem}.ipynb": nbformat.writes(notebook),
        f"{stem}_script.py": jupytext.writes(notebook, "py:percent"),
    }
