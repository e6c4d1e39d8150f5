"""Each script in examples/ runs, cut short, and prints its result beside a plain sum's."""

import re
import runpy
from pathlib import Path

import pytest

SCRIPTS = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


def skip_without_the_model(script):
    if model := re.search(r'^MODEL = "(.+)"', script.read_text("utf-8"), re.M):
        from huggingface_hub import hf_hub_download
        from huggingface_hub.errors import HfHubHTTPError, LocalEntryNotFoundError

        try:
            hf_hub_download(model[1], "model.safetensors")
        except (HfHubHTTPError, LocalEntryNotFoundError) as error:
            pytest.skip(f"{model[1]} cannot be downloaded from the Hugging Face hub: {error}")


@pytest.mark.filterwarnings("ignore")  # the trainers'
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_an_example_prints_two_results(script, tmp_path, monkeypatch, capsys):
    skip_without_the_model(script)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [script.name, "--steps", "4"])
    runpy.run_path(str(script), run_name="__main__")
    results = dict(re.findall(r"^(plain sum|mogd): +(.*\d.*)$", capsys.readouterr().out, re.M))
    assert results["mogd"] != results["plain sum"]
    assert "nan" not in results["mogd"]
    assert list(tmp_path.iterdir()) == []
