import nbformat
import pytest
from nbclient import NotebookClient

pytestmark = pytest.mark.manual

STUDY = """
import activerel as ar
result = ar.estimate(ar.test_functions.get("single_region"), seed=0)
result
"""


def test_a_jupyter_kernel_shows_a_progress_bar_and_the_result_as_a_table(tmp_path):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(STUDY)])
    NotebookClient(notebook, timeout=120).execute(cwd=tmp_path)

    bar, table = notebook.cells[0].outputs
    assert "application/vnd.jupyter.widget-view+json" in bar.data
    assert "<table" in table.data["text/html"]
    (widgets,) = notebook.metadata.widgets.values()
    values = [widget["state"].get("value") for widget in widgets["state"].values()]
    assert any(isinstance(value, str) and "pf" in value for value in values)
