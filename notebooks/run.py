"""Run the notebooks: quickly, to check them, or with --store in full, to keep their outputs."""

import argparse
import shutil
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

# Short chains warn that they have not converged, which a check of the code can accept.
FEWER_DRAWS = """
import functools, bayes_srgca
bayes_srgca.GrowthModel.sample = functools.partialmethod(
    bayes_srgca.GrowthModel.sample, draws=150, tune=300, chains=2
)
"""
# Stored outputs show a warning's words, without a path, and no trail of progress bars.
PLAIN_OUTPUT = """
import warnings
warnings.showwarning = lambda message, category, *_: print(f"{category.__name__}: {message}")
"""


def run(path: Path, store: bool) -> None:
    """Execute one notebook in a scratch copy of the project's folders; a cell's error is raised."""
    notebook = nbformat.read(path, as_version=4)
    setup = PLAIN_OUTPUT if store else FEWER_DRAWS
    notebook.cells.insert(0, nbformat.v4.new_code_cell(setup))
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(path.parents[1] / "models", Path(folder) / "models")
        (Path(folder) / "notebooks").mkdir()
        resources = {"metadata": {"path": str(Path(folder) / "notebooks")}}
        NotebookClient(notebook, timeout=1200, record_timing=False, resources=resources).execute()
    if store:
        del notebook.cells[0]
        code = [cell for cell in notebook.cells if cell.cell_type == "code"]
        for count, cell in enumerate(code, 1):
            cell.execution_count = count
            cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
            for each in cell.outputs:
                if "execution_count" in each:
                    each.execution_count = count
        nbformat.write(notebook, path)


def main() -> None:
    """Run the named notebooks, or all of them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path)
    parser.add_argument("--store", action="store_true")
    arguments = parser.parse_args()
    for path in arguments.paths or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(path.name, flush=True)
        run(path.resolve(), arguments.store)


if __name__ == "__main__":
    main()
