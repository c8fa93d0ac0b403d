import re
import sys
from pathlib import Path

import pytest

from pvray.errors import UserError
from pvray.models import registry
from pvray.plugin import Settings, family
from tests.models.plants import LATER, constant_error, fit, mean_error

EXAMPLES = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/extending.md").read_text(), re.DOTALL)


@pytest.mark.parametrize(("name", "example"), [("gru", EXAMPLES[0]), ("ridge", EXAMPLES[1])], ids=["network", "table"])
def test_the_examples_in_the_docs_work_from_an_installed_package(name, example, tmp_path, monkeypatch):
    (tmp_path / "my_family.py").write_text(example)
    (metadata := tmp_path / "my_family-1.0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: my-family\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text(f"[pvray.families]\n{name} = my_family\n")
    monkeypatch.syspath_prepend(tmp_path)
    try:
        assert name in registry.family_names()
        model = fit(name)
        loaded = registry.get_family(name).build({}, model.spec)
        loaded.restore(model.dump())
        assert mean_error(loaded.predict(LATER).point) < 0.4 * constant_error()
    finally:
        sys.modules.pop("my_family", None)
        registry._registered.pop(name, None)


def test_a_class_that_is_neither_a_model_nor_a_network_is_refused():
    with pytest.raises(TypeError, match="must be a Model, or a torch module"):
        family("odd", Settings)(dict)


def test_a_misspelt_family_or_setting_is_pointed_to_the_right_one():
    with pytest.raises(UserError, match="Did you mean nbeats"):
        registry.get_family("n-beats")
    with pytest.raises(UserError, match="Did you mean units"):
        registry.get_family("lstm").configure({"unit": 3})
