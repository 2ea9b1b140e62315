"""The Python interface in a real Jupyter kernel."""

import nbformat
import pytest
from nbclient import NotebookClient

CELLS = {
    "imports": "import defarm, time\nimport matplotlib.pyplot as plt",
    "submit": """
def slow(x):
    time.sleep(0.01)
    return x @ x
problems = [{"functions": {"<b>owl": slow}, "bounds": [[-1, 1]] * 2}]
job = dict(algorithms=["de", "jde"], seeds=3, population=10, budget=50, problems=problems)
results = defarm.submit(job, "out")
results""",
    "table": "table = defarm.table(results, baseline='de')\ntable",
    "part": "table[['algorithm', 'mean']]",
    "changed": "table['mean'] = 7.0\ntable",
    "compare": "defarm.compare(results)",
    "shown": "defarm.plot(results)\nplt.show()",
    "last": "defarm.plot(results, 'box')",
}


@pytest.mark.slow
def test_progress_tables_and_plots(here, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")  # the notebook chooses its own
    cells = list(map(nbformat.v4.new_code_cell, CELLS.values()))
    client, updates = NotebookClient(nbformat.v4.new_notebook(cells=cells), timeout=300), []
    process = client.process_message

    def noting(message, *more):
        if message["msg_type"] == "update_display_data":
            updates.append(message["content"]["data"]["text/html"])
        return process(message, *more)

    client.process_message = noting
    outputs = dict(zip(CELLS, (cell.outputs for cell in client.execute().cells), strict=True))
    html = {name: out[-1].get("data", {}).get("text/html") for name, out in outputs.items() if out}

    assert "<progress" in updates[0] and "0/6 trials" in updates[0] and "6/6 trials" in updates[-1]
    said = "".join(output.get("text", "") for output in outputs["submit"])
    assert "6 to run" in said and "ray" not in said.lower() and "elapsed" not in said
    assert "&lt;b&gt;owl" in html["submit"] and "6 trials: 6 done" in html["submit"]
    assert "mean rank" in html["table"] and "Wilcoxon" in html["compare"]
    assert 'class="dataframe"' in html["part"] and "7.0" in html["changed"]
    for name in ("shown", "last"):
        assert sum("image/png" in output.get("data", {}) for output in outputs[name]) == 1
