"""No module of the bindings uses one that uses it."""

import graphlib
import re
from pathlib import Path

SOURCES = Path(__file__).parents[2] / "bindings/python/src"


LAYERS = ["fastcall", "hooks", "wait", "types", "shared", "tools"]


def test_the_bindings_have_no_import_circle():
    uses = {}
    for path in SOURCES.rglob("*.rs"):
        module = path.relative_to(SOURCES).parts[0].removesuffix(".rs")
        lists = re.findall(r"crate::(\w+|\{.*?\})", path.read_text())
        uses.setdefault(module, set()).update(set(re.findall(r"\w+", " ".join(lists))) - {module})
    graphlib.TopologicalSorter(uses).prepare()
    for index, layer in enumerate(LAYERS):
        assert not uses[layer] & set(LAYERS[index:]), layer
