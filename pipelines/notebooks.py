"""Run the notebooks, each in an empty folder. Any error in a cell ends the run."""

import argparse
import os
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
_WIDGET = "application/vnd.jupyter.widget-view+json"


def execute(path: Path, save: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(
            notebook, timeout=600, record_timing=False, store_widget_state=False
        )
        # From its own folder a notebook finds pipelines/ one level up. From this one it cannot.
        paths = filter(None, [str(FOLDER.parent), os.environ.get("PYTHONPATH")])
        client.execute(cwd=folder, env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)})
    if save:
        for cell in notebook.cells:
            if cell.cell_type == "code":
                # A progress bar means nothing without its kernel.
                cell.outputs = [one for one in cell.outputs if _WIDGET not in one.get("data", {})]
        nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--save", action="store_true", help="store the new outputs")
    arguments = parser.parse_args()
    for path in arguments.paths:
        execute(path, arguments.save)
        print(f"{path.name} ran", flush=True)
